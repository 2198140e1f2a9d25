// The page's controls. The server holds all that matters, and answers each action with all that is to be shown.

import { drawMark, drawObject } from "./overlay.js";
import { Pointer } from "./pointer.js";
import { Viewer } from "./viewer.js";

const PAN_STEP = 120;
const byId = (id) => document.getElementById(id);

const listing = await (await fetch("images")).json();
const viewer = new Viewer(byId("map"), listing.tile, drawOver, showError);
const pointer = new Pointer(viewer, onMark);
const unanswered = new Set();
let state = null;
let chosen = Number(sessionStorage.chosen ?? NaN);
let queue = Promise.resolve();
let waiting = 0;

/** Actions reach the server in the order in which they were made. */
function act(action, request = {}, image = state.image) {
  waiting++;
  document.body.ariaBusy = "true";
  byId("status").className = "";
  byId("status").value = "Working…";
  queue = queue.then(async () => {
    let answer = {};
    try {
      const response = await fetch(action, { method: "POST", body: JSON.stringify({ image, ...request }) });
      answer = await response.json();
      if (!response.ok) throw new Error(answer.error);
      byId("error").hidden = true;
      show(answer);
    } catch (error) {
      showError(error);
    }
    if (--waiting) return;
    document.body.ariaBusy = "false";
    byId("status").className = answer.saved ? "saved" : "";
    byId("status").value = answer.saved ? "Saved ✓" : hint();
  });
  return queue;
}

function hint() {
  if (pointer.erases) return "Click an object to remove it, or drag to rub out";
  return state?.marks.length ? "Correct the outline, or accept it" : "Click on an object";
}

function showError(error) {
  const isOffline = error instanceof TypeError;
  byId("error").textContent = isOffline ? "The server does not answer. Start zoo annotate again." : error.message;
  byId("error").hidden = false;
}

function show(answer) {
  state = answer;
  listing.labelled[state.image] ||= state.saved;
  history.replaceState(null, "", `#${state.image + 1}`);
  byId("images").options[state.image].text = optionText(state.image);
  byId("images").selectedIndex = state.image;
  byId("size").textContent = `${state.width.toLocaleString()} × ${state.height.toLocaleString()} px`;
  const enabled = {
    previous: state.image > 0,
    next: state.image < listing.names.length - 1,
    accept: state.outline.length,
    clear: state.marks.length,
    undo: state.undoable,
  };
  for (const [id, is] of Object.entries(enabled)) byId(id).disabled = !is;
  byId("classes").replaceChildren(...state.classes.map(classRow));
  choose(chosen);
  viewer.show(state);
}

function optionText(index) {
  return `${index + 1}/${listing.names.length}  ${listing.names[index]}${listing.labelled[index] ? " ✓" : ""}`;
}

function classRow({ value, name, color, share }, place) {
  const row = byId("class-row").content.cloneNode(true);
  const [swatch, button] = row.querySelectorAll("input, button");
  row.querySelector(".name").textContent = button.title = name;
  row.querySelector("small").textContent = share ? `${share < 0.001 ? "<0.1" : (100 * share).toFixed(1)}%` : "";
  row.querySelector("kbd").textContent = place < 10 ? place : "";
  swatch.value = color;
  swatch.onchange = () => act("set_class", { value, name, color: swatch.value });
  button.onclick = () => choose(value);
  button.ondblclick = () => {
    const renamed = prompt("Name of the class", name);
    if (renamed) act("set_class", { value, name: renamed });
  };
  return row;
}

function choose(value) {
  const { classes } = state;
  sessionStorage.chosen = chosen = (classes.find((own) => own.value === value) ?? classes[1] ?? classes[0]).value;
  byId("classes").querySelectorAll("button").forEach((button, place) => {
    button.ariaPressed = classes[place].value === chosen;
  });
  viewer.redraw();
}

function drawOver(context) {
  drawObject(context, viewer.scale, state.outline, state.classes.find((own) => own.value === chosen).color);
  for (const mark of [...state.marks, ...unanswered, pointer.mark]) if (mark) drawMark(context, viewer.scale, mark);
}

async function onMark(mark) {
  const { points, positive, erases } = mark;
  unanswered.add(mark);
  await act(erases ? "erase" : "mark", { points, positive, step: 1 / viewer.scale });
  unanswered.delete(mark);
  viewer.redraw();
}

function open(image) {
  if (image >= 0 && image < listing.names.length) {
    byId("images").selectedIndex = image; // so that Next gets past an image that does not open
    act("open", {}, image);
  }
}

function toggle(id) {
  const isOn = byId(id).ariaPressed !== "true";
  byId(id).ariaPressed = isOn;
  viewer.redraw();
  return isOn;
}

// Each button's id, its keys, and what it does.
const commands = [
  ["accept", ["enter"], () => act("accept", { value: chosen, crf: byId("crf").checked })],
  ["undo", ["z", "backspace"], () => act("undo")],
  ["clear", ["escape"], () => act("clear")],
  ["rest", ["b"], () => act("rest", { view: viewer.view })],
  ["predict", ["p"], () => act("predict", { view: viewer.view })],
  ["previous", ["[", "pageup"], () => open(byId("images").selectedIndex - 1)],
  ["next", ["]", "pagedown"], () => open(byId("images").selectedIndex + 1)],
  ["fit", ["f"], () => viewer.fit()],
  ["zoom-in", ["+", "="], () => viewer.zoom(2)],
  ["zoom-out", ["-"], () => viewer.zoom(0.5)],
  ["hide", ["h"], () => (viewer.showsLabels = !toggle("hide"))],
  ["erase", ["e"], () => {
    viewer.canvas.classList.toggle("erasing", (pointer.erases = toggle("erase")));
    byId("status").value = hint();
  }],
];
const keys = new Map([
  [" ", () => (pointer.pans = true)],
  ["arrowleft", () => viewer.pan(PAN_STEP, 0)],
  ["arrowright", () => viewer.pan(-PAN_STEP, 0)],
  ["arrowup", () => viewer.pan(0, PAN_STEP)],
  ["arrowdown", () => viewer.pan(0, -PAN_STEP)],
]);
for (let place = 0; place < 10; place++) keys.set(`${place}`, () => choose(state.classes[place]?.value ?? chosen));
for (const [id, own, run] of commands) {
  byId(id).onclick = run;
  for (const key of own) keys.set(key, run);
}

onkeydown = (event) => {
  const key = event.key.toLowerCase();
  const isForBrowser = (event.ctrlKey || event.metaKey) && !event.altKey && key !== "z";
  const isForControl = event.target.matches("#new-name, select") || (event.target !== document.body && /^( |enter)$/.test(key));
  if (isForBrowser || isForControl || !keys.has(key)) return;
  event.preventDefault();
  keys.get(key)();
};
onkeyup = (event) => event.key === " " && (pointer.pans = false);
onblur = () => (pointer.pans = false);
// After a mouse click, Enter and Space belong to the map again. Those who came by Tab keep their place.
onclick = (event) => event.detail && event.target.closest("button, [type=checkbox]")?.blur();

byId("predict").hidden = !listing.predicts;
listing.names.forEach((_, index) => byId("images").add(new Option(optionText(index))));
byId("images").onchange = ({ target }) => {
  open(target.selectedIndex);
  target.blur();
};
byId("new-class").onsubmit = async (event) => {
  event.preventDefault();
  const name = byId("new-name").value.trim();
  event.target.reset();
  byId("new-name").blur();
  await act("set_class", { name });
  choose(state.classes.find((own) => own.name === name)?.value ?? chosen);
};

const wanted = Number(location.hash.slice(1)) - 1;
open(wanted in listing.names ? wanted : 0);
