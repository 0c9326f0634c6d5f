// Builds elements. Text from the server only ever reaches a page as a text node.

export const byId = (id) => document.getElementById(id);

// `properties` may be just the class name. Children that are null, false or empty are left out.
export function element(tag, properties, ...children) {
  const made = document.createElement(tag);
  Object.assign(made, typeof properties === "string" ? { className: properties } : properties);
  made.append(...children.filter(Boolean));
  return made;
}

// A double click counts once.
export function onClick(target, action) {
  target.addEventListener("click", (event) => event.detail < 2 && action(event));
  return target;
}

export const button = (label, action, properties = {}) =>
  onClick(element("button", { type: "button", ...properties }, label), action);

// Fills a box for messages, which is hidden while it has none.
export function say(box, ...children) {
  box.replaceChildren(...children.filter(Boolean));
  box.hidden = !box.hasChildNodes();
}
