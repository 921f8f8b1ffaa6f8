export type Waiter<Item, Result> = {
  item: Item;
  resolve(result: Result | Promise<Result>): void;
  reject(error: unknown): void;
};

/**
 * Lets the calls that wait for the same thing, such as a lock or a connection, be served together. `serve` gets that
 * thing, and only then calls `take` for those who are waiting by now. It settles them, unless it throws.
 */
export function inBatches<Item, Result>(
  maxSize: number,
  serve: (take: () => Waiter<Item, Result>[]) => Promise<void>,
): (item: Item) => Promise<Result> {
  const waiting: Waiter<Item, Result>[] = [];
  let isAsking = false;

  async function ask(): Promise<void> {
    isAsking = true;
    let batch: Waiter<Item, Result>[] | undefined;
    const take = (): Waiter<Item, Result>[] => {
      if (batch !== undefined) return batch;
      batch = waiting.splice(0, maxSize);
      isAsking = false;
      if (waiting.length > 0) void ask();
      return batch;
    };
    try {
      await serve(take);
    } catch (error) {
      // Those behind would only spend a time-out of their own to learn the same.
      const behind = batch === undefined ? waiting.splice(0) : [];
      for (const { reject } of [...take(), ...behind]) reject(error);
    }
  }

  return (item) =>
    new Promise((resolve, reject) => {
      waiting.push({ item, resolve, reject });
      if (!isAsking) void ask();
    });
}
