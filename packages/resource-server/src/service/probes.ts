/** Whether the path is that of a health check, the gate's own or an app's behind it. */
export function isProbe(path: string): boolean {
  return /^(.*\/_gate)?\/(healthz|readyz)$/.test(path);
}
