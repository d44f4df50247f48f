// The small picture of the whole image, with a frame round what is on show. A drag moves the frame.

import { Camera } from "./camera.js";
import { byId } from "./dom.js";
import { followDrag } from "./gestures.js";
import { sizedContext } from "./picture.js";

const SIDE = 170; // screen pixels
const LEAST_FRAME = 6;
const FRAME = "#ff3b30";

export function showOverview(picture) {
  const { view, state, camera } = picture;
  const layer = state.layers[0];
  if (!layer.hasOverview) return;
  const canvas = byId("overview");
  const zoom = SIDE / Math.max(view.width, view.height);
  const screen = { width: Math.ceil(view.width * zoom), height: Math.ceil(view.height * zoom) };
  const small = new Camera(view, screen);
  Object.assign(canvas.style, { width: `${screen.width}px`, height: `${screen.height}px` });
  followDrag(canvas, (event) => camera.jumpTo(small.toImage({ x: event.offsetX, y: event.offsetY })));

  picture.afterDraw.push(() => {
    const { left, top, right, bottom } = camera.visible;
    canvas.hidden = left < 1 && top < 1 && right > view.width - 1 && bottom > view.height - 1;
    const context = sizedContext(canvas, screen);
    context.clearRect(0, 0, screen.width, screen.height);
    const wishes = picture.drawLayer(context, small, layer, layer.coarsest);
    const centre = small.toScreen(camera);
    const width = Math.max((right - left) * small.zoom, LEAST_FRAME);
    const height = Math.max((bottom - top) * small.zoom, LEAST_FRAME);
    Object.assign(context, { strokeStyle: FRAME, lineWidth: 2 });
    context.strokeRect(centre.x - width / 2, centre.y - height / 2, width, height);
    return wishes;
  });
}
