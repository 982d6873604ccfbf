// Sends each group of fields to the server as it changes, and shows the form that comes back.
"use strict";

const PAUSE = 300; // milliseconds without a key, after which typing counts as done
const waiting = new Map();
let edits = 0;
let fields = null;
let fault = { place: "", text: "" };

function send(group) {
  clearTimeout(waiting.get(group));
  waiting.delete(group);
  const typed = {};
  for (const field of group.elements) {
    typed[field.name] = field.type === "checkbox" && !field.checked ? "" : field.value;
  }
  const edit = { group: group.dataset.group, name: group.dataset.name ?? "", typed };
  Shiny.setInputValue("edit", { ...edit, number: ++edits }, { priority: "event" });
}

function sendAll() {
  [...waiting.keys()].forEach(send);
}

document.addEventListener("input", (event) => {
  const group = event.target.closest("[data-group]");
  if (!group) return;
  clearTimeout(waiting.get(group));
  waiting.set(group, setTimeout(send, PAUSE, group));
  if (event.target.matches("select, [type=checkbox]")) send(group);
});
// A browser would join the cells of a spreadsheet with spaces.
document.addEventListener("paste", (event) => {
  const cells = event.clipboardData.getData("text").trim().split(/[\t\r\n]+/);
  if (cells.length < 2 || !event.target.matches("[name=levels], [name=names], [name=sizes]")) return;
  event.preventDefault();
  const field = event.target;
  field.setRangeText(cells.join("; "), field.selectionStart, field.selectionEnd, "end");
  field.dispatchEvent(new Event("input", { bubbles: true }));
});
for (const type of ["focusout", "click"]) document.addEventListener(type, sendAll, true);
window.addEventListener("beforeunload", sendAll);

// A group stays as it is while somebody works in it, so that no key is lost and no caret jumps.
function inUse(element) {
  return waiting.has(element) || (document.hasFocus() && element.contains(document.activeElement));
}

function patch(box, html) {
  const template = document.createElement("template");
  template.innerHTML = html;
  const wanted = [...template.content.children].map((fresh) => {
    const old = document.getElementById(fresh.id);
    fresh.html = fresh.outerHTML;
    if (old && inUse(old) && old.html !== fresh.html) old.html = "";
    return old && (inUse(old) || old.html === fresh.html) ? old : fresh;
  });
  for (const old of [...box.children]) if (!wanted.includes(old)) old.remove();
  wanted.forEach((element, place) => {
    if (box.children[place] !== element) box.insertBefore(element, box.children[place] ?? null);
  });
}

function showFault() {
  const place = document.getElementById(`${fault.place}-fault`) ? fault.place : "file";
  for (const group of document.querySelectorAll("[data-group]")) {
    const text = group.id === place ? fault.text : "";
    const line = group.querySelector(".fault");
    if (line.textContent !== text) line.textContent = text;
    for (const field of group.elements) field.setAttribute("aria-invalid", text !== "");
  }
}

function showFields() {
  if (!fields || fields.edits < edits) return; // newer ones are on their way
  for (const id of ["described", "searched"]) patch(document.getElementById(id), fields[id]);
  const file = document.getElementById("file");
  if (!inUse(file)) file.elements.text.value = fields.file;
  showFault();
}

// The group that has just been left catches up.
document.addEventListener("focusin", showFields);

Shiny.addCustomMessageHandler("fields", (message) => {
  fields = message;
  showFields();
});

Shiny.addCustomMessageHandler("fault", (message) => {
  fault = message;
  showFault();
});
