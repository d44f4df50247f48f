// What the user has chosen to see. Controls change it and call `changed`; the picture follows it.

export function firstState(view) {
  const layers = view.layers.map((about, number) => ({ ...about, number }));
  for (const layer of layers) {
    if (layer.kind === "image") {
      layer.channels = layer.sharesContrast ? layers[0].channels : structuredClone(layer.channels);
    } else {
      const filled = layer.kind === "classes" || layers[0].kind !== "image";
      const opacity = filled && layers[0].kind === "image" ? 0.45 : 1;
      Object.assign(layer, { filled, opacity, colouring: layer.colourings[0][0], hidden: new Set() });
    }
  }
  const images = layers.filter((layer) => layer.kind === "image");
  return {
    layers,
    images,
    labels: layers.filter((layer) => layer.kind !== "image"),
    compared: images[1] ?? null, // the image to the right of the swipe
    swipe: 0.5,
    overlays: true, // labels and annotations, all at once
    annotations: [],
    hiddenClasses: new Set(), // of annotations
    selected: [], // the edges of the object that was clicked
    t: 0,
    z: Math.floor(view.slices / 2),
    changed: () => {},
  };
}

/** The part of a tile's URL that says how a layer looks. */
export function styleOf(layer, state) {
  const style = { t: state.t, z: state.z };
  if (layer.kind === "image") {
    const windows = layer.channels.map(({ shown, low, high, color }, number) =>
      shown ? [number, low, high, color].join(":") : null,
    );
    style.windows = windows.filter(Boolean).join();
    // JPEG would smooth the very noise by which a filter is judged.
    if (state.compared || !layer.rgb) style.lossless = 1;
  } else {
    Object.assign(style, { colouring: layer.colouring, hidden: [...layer.hidden].join() });
    if (layer.filled) style.filled = 1;
  }
  return style;
}
