// Asking the server. URLs are relative, so each one carries the token of the page's own.

export const slide = Number(new URLSearchParams(location.search).get("slide") ?? 0);

export const urlOf = (name, query = {}) => `${name}?${new URLSearchParams({ slide, ...query })}`;

export async function request(url) {
  const response = await fetch(url).catch(() => {
    throw new Error("The viewer does not answer. Is `tilegraph view` still running?");
  });
  if (!response.ok) throw new Error(await response.text());
  return response;
}

export const ask = async (name, query) => (await request(urlOf(name, query))).json();
