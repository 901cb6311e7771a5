interface Waiter {
  start(): void;
  next?: Waiter;
}

/** Lets a limited number of jobs run at once, and the others in the order in which they came. */
export class Turns {
  #free: number;
  #first: Waiter | undefined;
  #last: Waiter | undefined;

  constructor(limit: number) {
    this.#free = limit;
  }

  async take<T>(job: () => Promise<T>): Promise<T> {
    if (this.#free > 0) this.#free--;
    else await new Promise<void>((start) => this.#enqueue({ start }));
    try {
      return await job();
    } finally {
      const waiter = this.#first;
      this.#first = waiter?.next;
      if (waiter) waiter.start();
      else this.#free++;
    }
  }

  #enqueue(waiter: Waiter): void {
    if (this.#first && this.#last) this.#last.next = waiter;
    else this.#first = waiter;
    this.#last = waiter;
  }
}
