// Building the page. Text always goes in as text, so a name cannot become markup.

export const byId = (id) => document.getElementById(id);

/** An element with these properties. Children that are false or missing are left out. */
export function element(tag, properties = {}, ...children) {
  const { style, ...rest } = properties;
  const made = Object.assign(document.createElement(tag), rest);
  Object.assign(made.style, style);
  made.append(...children.flat().filter(Boolean));
  return made;
}

export function checkbox(checked, change, ...label) {
  const box = element("input", { type: "checkbox", checked, onchange: () => change(box.checked) });
  return element("label", {}, box, ...label);
}

export function slider(label, { min, max, step, value }, change) {
  const input = element("input", { type: "range", ariaLabel: label, min, max, step, value });
  input.oninput = () => change(input.valueAsNumber);
  return input;
}

/** A menu of [value, title] pairs. */
export function menu(label, choices, change) {
  const options = choices.map(([value, title]) => element("option", { value }, title));
  const select = element("select", { ariaLabel: label }, options);
  select.onchange = () => change(select.value);
  return select;
}

export const row = (label, ...controls) =>
  element("div", { className: "row" }, element("span", {}, label), ...controls);

/** A list of [name, text] pairs. */
export const fields = (pairs) =>
  element("dl", {}, pairs.flatMap(([name, text]) => [element("dt", {}, name), element("dd", {}, text)]));

export const cssColor = ([red, green, blue]) => `rgb(${red} ${green} ${blue})`;

export const swatch = (color) =>
  element("i", { className: "swatch", style: { background: cssColor(color) } });

export function showProblem(error) {
  const problem = byId("problem");
  problem.textContent = error.message;
  problem.hidden = false;
  problem.onclick = () => (problem.hidden = true);
}
