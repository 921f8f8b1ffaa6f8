/** The hosts, as `URL.hostname` spells them, to which plain HTTP does not leave the machine. */
export const LOOPBACK_HOSTS: readonly string[] = ['127.0.0.1', '[::1]', 'localhost'];
