// The scale bar. It is drawn on the picture, so that a saved picture has it too.

const LONGEST = 160; // screen pixels
const MARGIN = 10;

/** The largest of 1, 2, 5, 10, 20, ... that is no more than `limit`. */
function roundBelow(limit) {
  const power = 10 ** Math.floor(Math.log10(limit));
  return Number((power * [5, 2, 1, 0.5].find((digit) => digit * power <= limit)).toPrecision(1));
}

export function drawScaleBar(context, camera, mpp) {
  const perScreenPixel = (mpp ?? 1) / camera.zoom;
  const length = roundBelow(LONGEST * perScreenPixel);
  const metric = length >= 1000 ? `${length / 1000} mm` : `${length} µm`;
  const width = length / perScreenPixel;
  const top = camera.screen.height - MARGIN - 30;
  context.fillStyle = "#1b1f27e8";
  context.beginPath();
  context.roundRect(MARGIN, top, width + 20, 30, 6);
  context.fill();
  Object.assign(context, { fillStyle: "#fff", font: "12px system-ui, sans-serif", textAlign: "center" });
  context.fillRect(MARGIN + 10, top + 20, width, 4);
  context.fillText(mpp ? metric : `${length} px`, MARGIN + 10 + width / 2, top + 15);
}
