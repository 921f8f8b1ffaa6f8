import { ThrottledError } from '../../platform/throttles/guesses.js';

export class AllowanceSpentError extends ThrottledError {
  readonly username: string;

  constructor(username: string, waitMs: number) {
    super("the directory's max_wrong_passwords", waitMs);
    this.username = username;
  }
}
