// The mouse, the trackpad and fingers on the picture.

const CLICK_SLOP = 4; // pixels that a pointer may move and still click
const ZOOM_PER_WHEEL_PIXEL = 0.003;
const ZOOM_PER_PINCH_PIXEL = 0.012; // a trackpad sends a pinch as the wheel with Ctrl
const PIXELS_PER_WHEEL_LINE = 33;

const placeOf = (event) => ({ x: event.offsetX, y: event.offsetY });

/** The centre of the pointers, and their mean distance from it. */
function grip(pointers) {
  const points = [...pointers.values()];
  const mean = (of) => points.reduce((sum, point) => sum + of(point), 0) / points.length;
  const centre = { x: mean((point) => point.x), y: mean((point) => point.y) };
  return { ...centre, spread: mean((point) => Math.hypot(point.x - centre.x, point.y - centre.y)) };
}

export function followGestures(canvas, camera, { click, hover }) {
  const pointers = new Map();
  let travelled = 0;

  canvas.onpointerdown = (event) => {
    if (event.button !== 0) return;
    canvas.setPointerCapture(event.pointerId);
    travelled = pointers.size ? Infinity : 0;
    pointers.set(event.pointerId, placeOf(event));
  };

  canvas.onpointermove = (event) => {
    if (pointers.has(event.pointerId)) {
      const before = grip(pointers);
      pointers.set(event.pointerId, placeOf(event));
      const after = grip(pointers);
      travelled += Math.hypot(after.x - before.x, after.y - before.y);
      canvas.classList.toggle("dragging", travelled > CLICK_SLOP);
      const { x, y, zoom } = camera.zoomedAt(before, camera.zoom * (after.spread / before.spread || 1));
      camera.jumpTo({ x: x - (after.x - before.x) / zoom, y: y - (after.y - before.y) / zoom, zoom });
    }
    hover(camera.toImage(placeOf(event)));
  };

  canvas.onpointerup = canvas.onpointercancel = (event) => {
    const clicked = pointers.delete(event.pointerId) && travelled <= CLICK_SLOP;
    canvas.classList.remove("dragging");
    if (clicked && event.type === "pointerup") click(camera.toImage(placeOf(event)));
  };

  canvas.ondblclick = (event) => camera.glideTo(camera.zoomedAt(placeOf(event), camera.goal.zoom * 2));

  const wheel = (event) => {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? PIXELS_PER_WHEEL_LINE : 1);
    const rate = event.ctrlKey ? ZOOM_PER_PINCH_PIXEL : ZOOM_PER_WHEEL_PIXEL;
    camera.glideTo(camera.zoomedAt(placeOf(event), camera.goal.zoom * Math.exp(-pixels * rate)));
  };
  canvas.addEventListener("wheel", wheel, { passive: false });
}

/** Call `move` with each event of a drag that begins on `target`. */
export function followDrag(target, move) {
  target.onpointerdown = (event) => {
    target.setPointerCapture(event.pointerId);
    move(event);
  };
  target.onpointermove = (event) => target.hasPointerCapture(event.pointerId) && move(event);
}
