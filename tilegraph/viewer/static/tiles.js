// Fetching and keeping tiles. A place in a layer's pyramid keeps its last picture until one in the
// wanted style has come, so nothing flickers while a slider moves.

import { request, urlOf } from "./requests.js";

const AT_ONCE = 4; // of a browser's six connections, which leaves room for a click
const GATHER_MS = 200; // for which tiles that arrive wait for others, to be drawn together
const KEPT = 400; // tiles, of up to a megabyte each

const keyOf = ({ layer, level, row, column }) => `${layer}/${level}/${row}/${column}`;

export class Tiles {
  #kept = new Map(); // in order of last use
  #loading = new Set();
  #wanted = [];
  #timer = null;

  constructor(arrived, failed) {
    this.arrived = arrived;
    this.failed = failed;
  }

  get busy() {
    return this.#loading.size > 0;
  }

  /** The picture at a place, whatever its style; null if it could not be read. */
  picture(place) {
    const key = keyOf(place);
    const tile = this.#kept.get(key);
    if (this.#kept.delete(key)) this.#kept.set(key, tile);
    return tile?.picture;
  }

  /** Replace the queue. Each wish is a `place` and a `style`; the first are fetched first. */
  want(wishes) {
    this.#wanted = wishes.map(({ place, style }) => ({
      key: keyOf(place),
      url: urlOf("tile", { ...place, ...style }),
    }));
    this.#startMore();
  }

  #startMore() {
    for (const { key, url } of this.#wanted) {
      if (this.#loading.size >= AT_ONCE) return;
      if (!this.#loading.has(key) && this.#kept.get(key)?.url !== url) this.#load(key, url);
    }
  }

  async #load(key, url) {
    this.#loading.add(key);
    let picture = null;
    try {
      picture = await createImageBitmap(await (await request(url)).blob());
    } catch (error) {
      this.failed(error);
    }
    this.#drop(key);
    this.#kept.set(key, { url, picture });
    while (this.#kept.size > KEPT + this.#wanted.length) this.#drop(this.#kept.keys().next().value);
    this.#loading.delete(key);
    this.#startMore();
    this.#announce();
  }

  /** Without a GPU, drawing after every tile would take longer than fetching them all. */
  #announce() {
    const now = () => {
      clearTimeout(this.#timer);
      this.#timer = null;
      this.arrived();
    };
    if (this.busy) this.#timer ??= setTimeout(now, GATHER_MS);
    else now();
  }

  #drop(key) {
    this.#kept.get(key)?.picture?.close();
    this.#kept.delete(key);
  }
}
