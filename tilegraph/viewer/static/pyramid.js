// Drawing one layer from its tiles. Level k has 2**k times fewer pixels along each side.

const BLOCKY_FROM = 3; // screen pixels: larger pixels are shown as the squares that they are

export class Pyramid {
  constructor(number, about, side, tiles) {
    this.number = number;
    this.about = about;
    this.side = side;
    this.tiles = tiles;
  }

  /** The level whose pixels are nearest in size to those of a screen with this zoom. */
  levelFor(zoom) {
    const level = Math.round(-Math.log2(zoom * this.about.scale.x));
    return Math.min(Math.max(level, this.about.finest), this.about.coarsest);
  }

  /** The places on a level that meet a box of the image, from its middle outwards. */
  placesIn(box, level) {
    const { width, height, scale } = this.about;
    const span = this.side * 2 ** level;
    const first = (edge) => Math.max(Math.floor(edge / span), 0);
    const places = [];
    for (let row = first(box.top / scale.y); row * span < Math.min(box.bottom / scale.y, height); row++) {
      const right = Math.min(box.right / scale.x, width);
      for (let column = first(box.left / scale.x); column * span < right; column++) {
        places.push({ layer: this.number, level, row, column });
      }
    }
    const distance = ({ row, column }) =>
      Math.hypot(
        (column + 0.5) * span * scale.x - (box.left + box.right) / 2,
        (row + 0.5) * span * scale.y - (box.top + box.bottom) / 2,
      );
    return places.sort((a, b) => distance(a) - distance(b));
  }

  /** Draw a level. Its tiles are joined before they are scaled, or their seams would show. */
  draw(context, camera, level, smooth) {
    const { width, height, scale } = this.about;
    const pixel = { x: scale.x * 2 ** level, y: scale.y * 2 ** level };
    const visible = camera.visible;
    const left = Math.max(Math.floor(visible.left / pixel.x) - 1, 0);
    const top = Math.max(Math.floor(visible.top / pixel.y) - 1, 0);
    const across = Math.ceil(Math.min(visible.right / pixel.x + 1, width / 2 ** level)) - left;
    const down = Math.ceil(Math.min(visible.bottom / pixel.y + 1, height / 2 ** level)) - top;
    if (across <= 0 || down <= 0) return;

    const joined = emptySheet(across, down);
    joined.setTransform(1 / pixel.x, 0, 0, 1 / pixel.y, -left, -top);
    for (const place of this.placesIn(visible, level)) this.#drawTile(joined, place);

    const corner = camera.toScreen({ x: left * pixel.x, y: top * pixel.y });
    const size = [across * pixel.x * camera.zoom, down * pixel.y * camera.zoom];
    // At its own size a picture is sharper without smoothing, and quicker to draw.
    const ownSize = Math.abs(camera.zoom * pixel.x * devicePixelRatio - 1) < 0.005;
    context.imageSmoothingEnabled = !ownSize && (smooth || camera.zoom * pixel.x < BLOCKY_FROM);
    context.drawImage(joined.canvas, 0, 0, across, down, corner.x, corner.y, ...size);
  }

  /** Until a tile has come, finer ones or a part of a coarser one stand in for it. */
  #drawTile(context, place) {
    const missing = this.tiles.picture(place) === undefined;
    const finer = missing ? this.placesIn(this.#boxOf(place), place.level - 1) : [];
    for (const part of finer.some((one) => this.tiles.picture(one)) ? finer : [place]) {
      let from = part;
      while (this.tiles.picture(from) === undefined && from.level < this.about.coarsest) {
        from = parentOf(from);
      }
      const picture = this.tiles.picture(from);
      if (picture) drawPart(context, picture, this.#boxOf(from), this.#boxOf(part));
    }
  }

  #boxOf({ level, row, column }) {
    const { width, height, scale } = this.about;
    const span = this.side * 2 ** level;
    const end = (size) => Math.ceil(size / 2 ** level) * 2 ** level;
    return {
      left: column * span * scale.x,
      top: row * span * scale.y,
      right: Math.min((column + 1) * span, end(width)) * scale.x,
      bottom: Math.min((row + 1) * span, end(height)) * scale.y,
    };
  }
}

const parentOf = (place) => ({
  layer: place.layer,
  level: place.level + 1,
  row: place.row >> 1,
  column: place.column >> 1,
});

const sheet = document.createElement("canvas");

/** The context of a clear canvas of at least this size. One canvas serves every layer in turn. */
function emptySheet(width, height) {
  if (sheet.width < width) sheet.width = width;
  if (sheet.height < height) sheet.height = height;
  const context = sheet.getContext("2d");
  context.resetTransform();
  context.clearRect(0, 0, width + 1, height + 1);
  context.imageSmoothingEnabled = false;
  return context;
}

/** Draw `part` of a picture that shows `whole`. Both are boxes of the image. */
function drawPart(context, picture, whole, part) {
  const across = picture.width / (whole.right - whole.left);
  const down = picture.height / (whole.bottom - whole.top);
  const width = part.right - part.left;
  const height = part.bottom - part.top;
  const from = [(part.left - whole.left) * across, (part.top - whole.top) * down];
  context.drawImage(picture, ...from, width * across, height * down, part.left, part.top, width, height);
}
