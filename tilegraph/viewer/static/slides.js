// The page of a batch: its slides and their figures, to sort, to search and to open.

import { byId, element, showProblem } from "./dom.js";
import { mainKeys, textOf, titleOf } from "./figures.js";
import { ask, urlOf } from "./requests.js";

function rowOf(slide, number, keys) {
  const link = (content) =>
    slide.done ? element("a", { href: `?slide=${number}`, title: slide.input }, content) : content;
  const thumbnail =
    slide.hasThumbnail &&
    element("img", { loading: "lazy", alt: "", src: urlOf("thumbnail", { slide: number }) });
  const message = slide.done ? slide.message : `Failed: ${slide.message}`;
  return element(
    "tr",
    {},
    element("td", {}, thumbnail && link(thumbnail)),
    element("td", {}, link(slide.name), message && element("p", { className: "notice" }, message)),
    keys.map((key) => element("td", {}, textOf(key, slide.figures[key]))),
  );
}

/** Slides without the value go last, whichever the direction. */
function compare(a, b, direction) {
  if (a === undefined || b === undefined) return (a === undefined) - (b === undefined);
  return direction * (typeof a === "number" ? a - b : String(a).localeCompare(b, "en", { numeric: true }));
}

async function start() {
  const { title, slides } = await ask("slides");
  const keys = mainKeys([...new Set(slides.flatMap((slide) => Object.keys(slide.figures)))]);
  const rows = new Map(slides.map((slide, number) => [slide, rowOf(slide, number, keys)]));
  const body = document.querySelector("tbody");

  function heading(text, valueOf) {
    const sort = () => {
      const direction = cell.ariaSort === "ascending" ? -1 : 1;
      for (const other of cell.parentElement.children) other.ariaSort = null;
      cell.ariaSort = direction > 0 ? "ascending" : "descending";
      const sorted = slides.toSorted((a, b) => compare(valueOf(a), valueOf(b), direction));
      body.append(...sorted.map((slide) => rows.get(slide)));
    };
    const cell = element("th", {}, element("button", { onclick: sort }, text));
    return cell;
  }

  const failed = slides.filter((slide) => !slide.done).length;
  document.title = `${title} – tilegraph`;
  document.querySelector("h1").textContent = title;
  byId("count").textContent = `${slides.length - failed} done${failed ? `, ${failed} failed` : ""}`;
  const figures = keys.map((key) => heading(titleOf(key), (slide) => slide.figures[key]));
  const names = heading("Slide", (slide) => slide.name);
  document.querySelector("thead").append(element("tr", {}, element("th"), names, figures));
  body.append(...rows.values());
  byId("filter").oninput = (event) => {
    const wanted = event.target.value.toLowerCase();
    for (const [slide, row] of rows) row.hidden = !slide.input.toLowerCase().includes(wanted);
  };
}

start().catch(showProblem);
