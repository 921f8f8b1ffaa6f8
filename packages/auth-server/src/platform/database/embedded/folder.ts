import { access, chmod, constants, mkdir, mkdtemp, open, readdir, rm, stat, symlink } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { errorCode, errorMessage, OperatorError } from '@keyturn/shared/service';

/** A socket's whole path may have 103 bytes on macOS; this leaves room for the names inside the folder. */
const MAX_SOCKET_FOLDER_BYTES = 70;

/** The folder `postgres` in the data folder. Its mode, 0700, is what keeps other users from the sockets inside. */
export interface Folder {
  readonly path: string;
  /** A path to the folder that is short enough for sockets. This user's other processes may use it until `close`. */
  readonly shortPath: string;
  close(): Promise<void>;
}

export async function openFolder(dataDir: string): Promise<Folder> {
  const parent = resolve(dataDir);
  const path = join(parent, 'postgres');
  try {
    await mkdir(parent, { recursive: true, mode: 0o700 });
    // A folder that already holds other things, such as a home folder, keeps its mode.
    const ours = (await stat(parent)).uid === process.geteuid?.();
    if (ours && (await readdir(parent)).length === 0) await chmod(parent, 0o700);
    await mkdir(path, { recursive: true, mode: 0o700 });
    const { uid } = await stat(path);
    if (uid !== process.geteuid?.())
      throw new OperatorError(
        `The database in ${parent} belongs to the user with id ${uid}. Run as that user, or chown -R the folder.`,
      );
    await chmod(path, 0o700);
    await access(path, constants.W_OK);
  } catch (cause) {
    if (cause instanceof OperatorError) throw cause;
    throw new OperatorError(
      `Cannot keep the database in ${parent} (${errorMessage(cause)}). Set KEYTURN_DATA_DIR to a folder that you can write to.`,
      { cause },
    );
  }
  return { path, ...(await shorten(path)) };
}

async function shorten(path: string): Promise<Omit<Folder, 'path'>> {
  if (Buffer.byteLength(path) <= MAX_SOCKET_FOLDER_BYTES) return { shortPath: path, close: () => Promise.resolve() };
  if (process.platform === 'linux') {
    const handle = await open(path, 'r');
    return { shortPath: `/proc/${process.pid}/fd/${handle.fd}`, close: () => handle.close() };
  }
  const temporary = await mkdtemp('/tmp/keyturn-');
  const shortPath = join(temporary, 'postgres');
  await symlink(path, shortPath);
  return { shortPath, close: () => rm(temporary, { recursive: true, force: true }) };
}

/** For `catch`: a file that does not exist becomes `undefined`. */
export function ifMissing(error: unknown): undefined {
  if (errorCode(error) !== 'ENOENT') throw error;
}
