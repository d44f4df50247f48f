// The controls of an image: each channel on or off, its colour, and its contrast.

import { checkbox, element, row, slider } from "./dom.js";

const SLIDER_STEPS = 1000;

export function channelPanel(layer, title, state) {
  const first = structuredClone(layer.channels);
  const list = element("div");
  const fill = () => list.replaceChildren(...layer.channels.map((one) => channelControls(one, state)));
  const reset = () => {
    layer.channels.forEach((channel, number) => Object.assign(channel, first[number]));
    fill();
    state.changed();
  };
  fill();
  // The colours of a photograph or a brightfield slide seldom need a change.
  const open = !layer.rgb;
  const summary = element("summary", {}, title);
  return element("details", { open }, summary, list, element("button", { onclick: reset }, "Reset"));
}

function channelControls(channel, state) {
  const set = (changes) => {
    Object.assign(channel, changes);
    ends.hidden = !channel.shown;
    state.changed();
  };
  const onOff = checkbox(channel.shown, (shown) => set({ shown }), channel.name);
  onOff.className = "wide";
  const color = element("input", {
    type: "color",
    ariaLabel: `Colour of ${channel.name}`,
    value: `#${channel.color}`,
    oninput: () => set({ color: color.value.slice(1) }),
  });
  const ends = element(
    "div",
    { hidden: !channel.shown },
    windowEnd("Min", channel, channel.low, (low) => set({ low })),
    windowEnd("Max", channel, channel.high, (high) => set({ high })),
  );
  return element("div", { className: "channel" }, element("div", { className: "row" }, onOff, color), ends);
}

/** A slider, and a field that also takes values beyond the slider's ends. */
function windowEnd(title, { name, min, max, whole }, value, change) {
  const tidy = (number) => (whole ? number : Number(number.toPrecision(5)));
  const step = whole ? 1 : (max - min) / SLIDER_STEPS;
  const range = slider(`${title} of ${name}`, { min, max, step, value }, (moved) => {
    field.value = tidy(moved);
    change(moved);
  });
  const field = element("input", { type: "number", step: "any", value: tidy(value) });
  field.ariaLabel = `Value for ${title.toLowerCase()} of ${name}`;
  field.onchange = () => {
    if (!Number.isFinite(field.valueAsNumber)) return;
    range.value = field.valueAsNumber;
    change(field.valueAsNumber);
  };
  return row(title, range, field);
}
