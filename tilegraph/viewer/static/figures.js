// A result's figures in words.

const TITLES = {
  nuclei: "Nuclei",
  positive: "Positive",
  positive_fraction: "Positive fraction",
  h_score: "H-score",
  tissue_mm2: "Tissue, mm²",
  nuclei_per_mm2: "Nuclei per mm²",
  stain: "Stain",
};
const STAINS = { he: "H&E", ihc: "IHC" };

export const capitalized = (text) => text.charAt(0).toUpperCase() + text.slice(1);

export const titleOf = (key) => TITLES[key] ?? capitalized(key.replaceAll("_", " "));

export function textOf(key, value) {
  if (typeof value !== "number") return (key === "stain" && STAINS[value]) || String(value ?? "");
  if (key.endsWith("_fraction")) return `${(100 * value).toFixed(1)}%`;
  const digits = Math.abs(value) < 1000 ? { maximumSignificantDigits: 4 } : { maximumFractionDigits: 0 };
  return value.toLocaleString("en", digits);
}

/** Of a count of nuclei, the figures that a lab reports; of any other result, all of them. */
export function mainKeys(keys) {
  return keys.includes("nuclei") ? Object.keys(TITLES).filter((key) => keys.includes(key)) : keys;
}

/** A table's cell as it is, but for a fraction of many digits, which is rounded. */
export const shortened = (text) =>
  /^-?\d+\.\d{7,}(e-?\d+)?$/.test(text) ? String(Number(Number(text).toPrecision(7))) : text;

export const inWords = (figures, keys = Object.keys(figures)) =>
  keys.map((key) => [titleOf(key), textOf(key, figures[key])]);
