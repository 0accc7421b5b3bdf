// The last hour of /stats, and the rates that follow from them.

const KEPT_SECONDS = 3600;
// Older readings are thinned, since no chart is wide enough for them all.
const DENSE_SECONDS = 300;
const SPARSE_STEP = 10;
const RECENT_SECONDS = 1.5;
// Under light traffic a share of so few requests would only jump between 0 and 1.
const ENOUGH_REQUESTS = 200;
const LONGEST_SECONDS = 30;

const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
export const responses = (stats) => sum(Object.values(stats.requests));
export const experts = (stats) => Object.keys(stats.policy.experts);

class Reading {
  constructor(time, stats, earlier) {
    this.time = time;
    this.stats = stats;
    this.afterGap = earlier.length === 0;
    const base =
      earlier.findLast((old) => {
        const [age, count] = [time - old.time, responses(stats) - responses(old.stats)];
        return age >= LONGEST_SECONDS || (age >= RECENT_SECONDS && count >= ENOUGH_REQUESTS);
      }) ?? earlier[0];
    this.base = base && { time: base.time, stats: base.stats };
  }

  // The recent growth of one counter over that of another, or null if that one stood still.
  share(part, total) {
    const growth = (counter) => counter(this.stats) - counter(this.base.stats);
    return this.base && growth(total) > 0 ? growth(part) / growth(total) : null;
  }

  perSecond(counter) {
    if (!this.base) return null;
    return (counter(this.stats) - counter(this.base.stats)) / (this.time - this.base.time);
  }
}

export class Readings {
  all = [];
  #unbroken = [];

  get latest() {
    return this.all.at(-1);
  }

  add(time, stats) {
    if (this.latest && restarted(this.latest.stats, stats)) this.all = this.#unbroken = [];
    const reading = new Reading(time, stats, this.#unbroken);
    const step = (old) => Math.floor(old?.time / SPARSE_STEP);
    const kept = (old, index, all) =>
      time - old.time <= KEPT_SECONDS &&
      (time - old.time <= DENSE_SECONDS || old.afterGap || step(old) !== step(all[index - 1]));
    this.all = [...this.all.filter(kept), reading];
    this.#unbroken = [...this.#unbroken.filter(kept), reading];
  }

  // The node's own readings, which lead up to our first. Later rates go by our clock alone.
  begin(time, history, stats) {
    for (const past of history) this.add(time - past.age, past.stats);
    this.add(time, stats);
    this.#unbroken = [this.latest];
  }

  // The node did not answer. It may have restarted meanwhile, so no rate may span the gap.
  interrupt() {
    this.#unbroken = [];
  }
}

function restarted(before, now) {
  return (
    now.uptime < before.uptime ||
    responses(now) < responses(before) ||
    now.policy.requests < before.policy.requests ||
    experts(now).join() !== experts(before).join()
  );
}
