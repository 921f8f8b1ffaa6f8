// A list of names on one line, as a flag or a control takes it.

/** `Staff, Finance` is two names. One that holds a comma goes in double quotes, with any quote in it doubled. */
export function splitNames(text: string): string[] {
  return [...text.matchAll(/\s*(?:"((?:[^"]|"")*)"\s*(?=,|$)|([^,]+))/g)]
    .map(([, quoted, bare = '']) => (quoted?.replaceAll('""', '"') ?? bare).trim())
    .filter(Boolean);
}

export function joinNames(names: string[]): string {
  return names.map((name) => (/[,"]/.test(name) ? `"${name.replaceAll('"', '""')}"` : name)).join(', ');
}
