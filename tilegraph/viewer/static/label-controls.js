// The controls of a layer of labels: on or off, outlines or filled, opacity, and colours.

import { checkbox, cssColor, element, menu, row, showProblem, slider, swatch } from "./dom.js";
import { capitalized, textOf } from "./figures.js";
import { ask } from "./requests.js";

const FILLED_OPACITY = 0.45; // to begin with, so that the image shows through

export function labelPanel(layer, state) {
  const set = (changes) => {
    Object.assign(layer, changes);
    refresh();
    state.changed();
  };
  const opacities = new Map([[false, 1], [true, FILLED_OPACITY], [layer.filled, layer.opacity]]);
  const opacity = slider("Opacity", { min: 0, max: 1, step: 0.05, value: layer.opacity }, (value) => {
    opacities.set(layer.filled, value);
    set({ opacity: value });
  });
  const styleButton = (title, filled) =>
    element("button", { className: "wide", onclick: () => set({ filled, opacity: opacities.get(filled) }) }, title);
  const outlines = styleButton("Outlines", false);
  const filled = styleButton("Filled", true);
  const legend = element("div", { className: "legend" });
  let wanted = null; // the colouring chosen last: a large table's column takes a while

  async function colourBy(colouring) {
    wanted = colouring;
    legend.replaceChildren("Reading…");
    const about = await ask("legend", { layer: layer.number, colouring }).catch(showProblem);
    if (wanted !== colouring) return;
    legend.replaceChildren(...(about ? legendOf(about, layer, state) : []));
    if (about) set({ colouring, hidden: new Set() });
  }

  const choices = layer.colourings;
  const controls = element(
    "div",
    {},
    row("Show", outlines, filled),
    row("Opacity", opacity),
    choices.length > 1 && row("Colour", menu("Colour by", choices, colourBy)),
    legend,
  );

  function refresh() {
    controls.hidden = !layer.shown;
    outlines.ariaPressed = !layer.filled;
    filled.ariaPressed = layer.filled;
    opacity.value = layer.opacity;
  }

  refresh();
  colourBy(layer.colouring);
  const title = layer.name.includes(".") ? layer.name : capitalized(layer.name);
  const onOff = checkbox(layer.shown, (shown) => set({ shown }), element("b", {}, title));
  return element("section", { id: `layer-${layer.number}` }, onOff, controls);
}

function legendOf({ entries = [], ramp, low, high }, layer, state) {
  if (ramp) {
    const background = `linear-gradient(to right, ${ramp.map(cssColor)})`;
    return [textOf("", low), element("i", { className: "ramp", style: { background } }), textOf("", high)];
  }
  return entries.map(({ name, color, place }) => {
    const change = (shown) => {
      layer.hidden[shown ? "delete" : "add"](place);
      state.changed();
    };
    return checkbox(true, change, swatch(color), name);
  });
}
