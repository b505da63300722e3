import { existsSync } from 'node:fs';
import path from 'node:path';

/** Looks on the PATH, and where Debian puts servers, which is not on an ordinary user's PATH. */
export function findProgram(name: string): string | undefined {
  const folders = [...(process.env.PATH ?? '').split(path.delimiter), '/usr/sbin'];
  return folders.map((folder) => path.resolve(folder, name)).find((file) => existsSync(file));
}

export function requireProgram(name: string): string {
  const file = findProgram(name);
  if (!file) throw new Error(`${name} is not on the PATH.`);
  return file;
}
