// The sidebar: what this is, its figures, and the controls of each layer.

import { channelPanel } from "./channel-controls.js";
import { byId, checkbox, element, fields, menu, row } from "./dom.js";
import { inWords, mainKeys } from "./figures.js";
import { labelPanel } from "./label-controls.js";
import { slide, urlOf } from "./requests.js";

/** Returns the place where the annotations' panel goes once they have come. */
export function fillSidebar(picture, batch, keys) {
  const { view, state } = picture;
  const figures = inWords(view.figures, mainKeys(Object.keys(view.figures)));
  const annotations = element("section", { hidden: true });
  const contrasts = state.images.filter((layer) => !layer.sharesContrast);
  const parts = [
    heading(view, batch),
    figures.length > 0 && element("section", { id: "figures" }, fields(figures)),
    state.images.length > 1 && comparison(state),
    ...state.labels.toSorted((a, b) => b.shown - a.shown).map((layer) => labelPanel(layer, state)),
    annotations,
    ...contrasts.map((layer) =>
      channelPanel(layer, contrasts.length > 1 ? `Channels of ${layer.name}` : "Channels", state),
    ),
    element("details", {}, element("summary", {}, "Keys"), fields(keys)),
    actions(picture),
  ];
  byId("sidebar").append(...parts.filter(Boolean));
  return annotations;
}

function heading(view, batch) {
  const pixel = view.mpp ? `, ${Number(view.mpp.toPrecision(3))} µm each` : "";
  const quiet = (text) => element("div", { className: "quiet" }, text);
  return element(
    "header",
    {},
    element("h1", {}, view.title),
    quiet(`${view.width} × ${view.height} pixels${pixel}`),
    view.result && quiet(`Result: ${view.result}`),
    batch && batchLinks(batch),
    view.notices.map((notice) => element("p", { className: "notice" }, notice)),
  );
}

export function batchLinks({ slides }) {
  const done = [...slides.keys()].filter((number) => slides[number].done);
  const link = (title, number) => number !== undefined && element("a", { href: `?slide=${number}` }, title);
  return element(
    "nav",
    {},
    element("a", { href: "./" }, "All slides"),
    link("‹ Previous", done.findLast((number) => number < slide)),
    link("Next ›", done.find((number) => number > slide)),
  );
}

function comparison(state) {
  const choices = [...state.images.slice(1).map((layer) => [layer.number, layer.name]), ["", "Nothing"]];
  const choose = (number) => {
    state.compared = state.layers[number] ?? null;
    state.changed();
  };
  return element("section", {}, row("Compare", menu("Compare with", choices, choose)));
}

function actions(picture) {
  const { view, state } = picture;
  const change = (overlays) => {
    state.overlays = overlays;
    state.changed();
  };
  const overlays = checkbox(true, change, "All overlays");
  picture.afterDraw.push(() => {
    overlays.control.checked = state.overlays;
  });
  const save = element("button", { onclick: () => savePicture(picture) }, "Save picture");
  const report = element("a", { href: urlOf("report.html"), target: "_blank" }, "Open the report");
  return element(
    "section",
    {},
    state.labels.length > 0 && overlays,
    element("div", { className: "row" }, save, view.report && report),
  );
}

function savePicture({ canvas, view }) {
  canvas.toBlob((blob) => {
    const link = element("a", { href: URL.createObjectURL(blob), download: `${view.title}.png` });
    link.click();
    URL.revokeObjectURL(link.href);
  });
}
