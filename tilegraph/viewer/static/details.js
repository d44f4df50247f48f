// What was clicked: an object's row of the table, or else the pixel and the annotations round it.

import { annotationsAt } from "./annotations.js";
import { byId, element, fields, showProblem } from "./dom.js";
import { capitalized, inWords, shortened } from "./figures.js";
import { ask } from "./requests.js";

const SLACK = 5; // screen pixels by which a click may miss an object

export class Details {
  #clicks = 0; // an answer counts only if nothing was clicked or closed since

  constructor(state, camera) {
    this.state = state;
    this.camera = camera;
  }

  close() {
    this.#clicks++;
    byId("details").hidden = true;
    this.state.selected = [];
    this.state.changed();
  }

  async showPoint(point) {
    const { state } = this;
    const click = ++this.#clicks;
    const query = { ...point, t: state.t, z: state.z, slack: SLACK / this.camera.zoom };
    const found = await ask("pick", query).catch(showProblem);
    if (!found || click !== this.#clicks) return;
    const objects = found.filter((one) => one.edges && state.layers[one.layer].shown);
    if (objects.length) {
      const title = ({ layer, id }) => `${state.layers[layer].name === "nuclei" ? "Nucleus" : "Object"} ${id}`;
      this.#show(objects.map((one) => [title(one), one.fields]), objects.flatMap((one) => one.edges));
    } else {
      const pixels = found.filter((one) => !one.edges);
      const around = annotationsAt(state, point).map(annotationPart);
      this.#show([...around, ...pixels.map((one) => [state.layers[one.layer].name, one.fields])]);
    }
  }

  showAnnotation(annotation) {
    this.#clicks++;
    this.#show([annotationPart(annotation)]);
  }

  /** Each part is a title and its [name, text] pairs. */
  #show(parts, edges = []) {
    const close = element("button", { ariaLabel: "Close", onclick: () => this.close() }, "×");
    const content = parts.flatMap(([title, pairs]) => [
      element("h2", {}, title),
      fields(pairs.filter(([, text]) => text !== "").map(([name, text]) => [name, shortened(text)])),
    ]);
    byId("details").replaceChildren(close, ...content);
    byId("details").hidden = !parts.length;
    this.state.selected = edges;
    this.state.changed();
  }
}

const annotationPart = (annotation) => [
  annotation.name ?? capitalized(annotation.class),
  [["Class", annotation.class], ...inWords(annotation.measurements)],
];
