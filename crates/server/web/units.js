// Numbers as people read them.

export const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 }).format;
export const exact = (number) => Number(number).toLocaleString("en");
export const counted = (number, noun) => `${exact(number)} ${noun}${Number(number) === 1 ? "" : "s"}`;
export const seconds = (milliseconds) => `${(milliseconds / 1000).toFixed(milliseconds < 10_000 ? 3 : 1)} s`;

export function bytes(size) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, size)) / 10));
  return `${Number((size / 1024 ** power).toPrecision(3))} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}
