// Which part of the image is on the screen. The image is measured in its full-resolution pixels,
// the screen in CSS pixels, and `zoom` is screen pixels for each image pixel.

const MOST_ZOOM = 40;
const GLIDE_MS = 180;

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

export class Camera {
  #glide = null;

  constructor(image, screen, changed = () => {}) {
    this.image = image;
    this.screen = screen;
    this.changed = changed;
    Object.assign(this, this.whole);
  }

  /** The pose that shows a box of the image, with `room` times its size around it. */
  framing({ left, top, right, bottom }, room = 1.15) {
    const zoom = Math.min(this.screen.width / (right - left), this.screen.height / (bottom - top));
    return { x: (left + right) / 2, y: (top + bottom) / 2, zoom: Math.min(zoom / room, MOST_ZOOM) };
  }

  get whole() {
    return this.framing({ left: 0, top: 0, right: this.image.width, bottom: this.image.height }, 1);
  }

  /** Where a glide under way will end. */
  get goal() {
    return this.#glide?.to ?? { x: this.x, y: this.y, zoom: this.zoom };
  }

  get gliding() {
    return this.#glide !== null;
  }

  get visible() {
    const { x: left, y: top } = this.toImage({ x: 0, y: 0 });
    const { x: right, y: bottom } = this.toImage({ x: this.screen.width, y: this.screen.height });
    return { left, top, right, bottom };
  }

  toImage({ x, y }) {
    return {
      x: this.x + (x - this.screen.width / 2) / this.zoom,
      y: this.y + (y - this.screen.height / 2) / this.zoom,
    };
  }

  toScreen({ x, y }) {
    return {
      x: (x - this.x) * this.zoom + this.screen.width / 2,
      y: (y - this.y) * this.zoom + this.screen.height / 2,
    };
  }

  /** The pose with this zoom in which the image stays put under a point of the screen. */
  zoomedAt(point, wanted) {
    const zoom = this.#allowed({ ...this.goal, zoom: wanted }).zoom;
    const anchor = this.toImage(point);
    const share = this.zoom / zoom;
    return { x: anchor.x + (this.x - anchor.x) * share, y: anchor.y + (this.y - anchor.y) * share, zoom };
  }

  jumpTo(pose) {
    this.#glide = null;
    Object.assign(this, this.#allowed({ ...this.goal, ...pose }));
    this.changed();
  }

  glideTo(pose) {
    const from = { x: this.x, y: this.y, zoom: this.zoom };
    this.#glide = { from, to: this.#allowed({ ...this.goal, ...pose }), began: performance.now() };
    this.changed();
  }

  /** Move a glide on to the present. */
  advance() {
    if (!this.#glide) return;
    const { from, to, began } = this.#glide;
    const time = Math.min((performance.now() - began) / GLIDE_MS, 1);
    const between = (start, end) => end + (start - end) * (1 - time) ** 2;
    // The width on show changes in step with the centre, which keeps the anchor of a zoom still.
    this.zoom = 1 / between(1 / from.zoom, 1 / to.zoom);
    this.x = between(from.x, to.x);
    this.y = between(from.y, to.y);
    if (time === 1) this.#glide = null;
  }

  #allowed({ x, y, zoom }) {
    return {
      x: clamp(x, 0, this.image.width),
      y: clamp(y, 0, this.image.height),
      zoom: clamp(zoom, Math.min(this.whole.zoom / 2, 1), MOST_ZOOM),
    };
  }
}
