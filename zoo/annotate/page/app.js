// The page's controls. The server holds the state, and answers each action with everything that the page shows.

import { ClassList } from "./classes.js";
import { clearError, showError, showStatus } from "./notices.js";
import { contains, drawCorners, drawMark, drawObject, drawProposal } from "./overlay.js";
import { Pointer } from "./pointer.js";
import { Viewer } from "./viewer.js";

const PAN_STEP = 120;
const HINTS = {
  select: "Click on an object",
  box: "Drag a box around an object",
  brush: "Drag to paint the class",
  polygon: "Click the corners, and then press Enter",
  erase: "Click an object to remove it, or drag to rub out",
};
const byId = (id) => document.getElementById(id);
const minConfidence = () => byId("confidence").valueAsNumber;

// The id outlives a reload. It is stored only then, or a duplicate of this tab would get it too.
const tab = sessionStorage.tab || Math.random().toString(36).slice(2);
sessionStorage.removeItem("tab");
onpagehide = () => (sessionStorage.tab = tab);

const listing = await (await fetch("images")).json();
const viewer = new Viewer(byId("map"), listing.tile, drawOver, showError);
const pointer = new Pointer(viewer, onMark);
const classes = new ClassList(act, () => useTool(pointer.tool === "erase" ? "select" : pointer.tool));
const unanswered = new Set();
/** The image on show. There is none while another opens, or if that failed, so nothing can go to the wrong one. */
let state = null;
let queue = Promise.resolve();
let waiting = 0;

/** Actions reach the server in the order in which they were made. One is dropped if it no longer `applies` by then. */
function act(action, request = {}, { image = state?.image, applies = () => true } = {}) {
  if (image === undefined) return queue;
  waiting++;
  document.body.ariaBusy = "true";
  queue = queue.then(async () => {
    if (applies()) await send(action, { image, tab, ...request, value: await request.value });
    waiting--;
    document.body.ariaBusy = `${waiting > 0}`;
  });
  return queue;
}

async function send(action, request) {
  const work = `${action} ${request.image}`;
  let answer = {};
  showStatus("Working…");
  try {
    const response = await fetch(action, { method: "POST", body: JSON.stringify(request) });
    answer = await response.json();
    if (!response.ok) throw new Error(answer.error);
    clearError(work);
    if (action === "remove_class") Object.assign(listing, await (await fetch("images")).json());
    listing.labelled[answer.image] = answer.labelled;
    for (const index of action === "remove_class" ? listing.names.keys() : [answer.image]) {
      byId("images").options[index].text = optionText(index);
    }
    if (answer.image === byId("images").selectedIndex) show(answer);
    if (answer.saved || action === "suggest") showLabels(true);
  } catch (error) {
    showError(answer.unsaved ? new Error(`${listing.names[request.image]}: not saved. ${error.message}`) : error, answer.unsaved && work);
  }
  showStatus([answer.message, answer.saved && "Saved ✓"].filter(Boolean).join(". ") || hint(), answer.saved);
}

function hint() {
  if (!state) return "No image is open";
  if (state.corners.length) return "The polygon is not saved yet: Enter closes it, and Esc clears it";
  if (["select", "box"].includes(pointer.tool) && state.marks.length) return "Correct the outline, or accept it";
  if (proposalsAnswer() && shownProposals().length) return "Click a proposal to accept it, or right click to dismiss it";
  if (state.proposals.length && !shownProposals().length) return "Lower the confidence to see the proposals";
  return HINTS[pointer.tool];
}

/** The page has all proposals, so the slider asks nothing of the server. */
function shownProposals() {
  return state?.proposals.filter(({ confidence }) => confidence >= minConfidence()) ?? [];
}

/** While an object is being outlined, clicks belong to it, and the proposals fade. */
function proposalsAnswer() {
  return viewer.showsLabels && pointer.tool !== "polygon" && !state.marks.length;
}

function show(answer) {
  state = answer;
  byId("size").textContent = state ? `${state.width.toLocaleString()} × ${state.height.toLocaleString()} px` : "";
  byId("advice").textContent = state?.advice ?? "";
  byId("advice").hidden = !state?.advice;
  if (state) classes.show(state.classes);
  viewer.show(state);
  refresh();
}

function refresh() {
  const enabled = {
    previous: byId("images").selectedIndex > 0,
    next: byId("images").selectedIndex < listing.names.length - 1,
    accept: state?.outline.length || state?.corners.length > 2,
    clear: state?.marks.length || state?.proposals.length || state?.corners.length,
    undo: state?.undoable,
    redo: state?.redoable,
    take: shownProposals().length,
    suggest: state,
    rest: state,
    predict: state,
  };
  for (const [id, is] of Object.entries(enabled)) byId(id).disabled = !is;
  byId("confidence-text").value = `${Math.round(100 * minConfidence())}%: ${shownProposals().length} of ${state?.proposals.length ?? 0}`;
  viewer.redraw();
}

function optionText(index) {
  return `${index + 1}/${listing.names.length}  ${listing.names[index]}${listing.labelled[index] ? " ✓" : ""}`;
}

function drawOver(context) {
  const { color } = classes.chosen;
  context.globalAlpha = proposalsAnswer() ? 1 : 0.3;
  if (viewer.showsLabels) for (const proposal of shownProposals()) drawProposal(context, viewer.scale, proposal);
  context.globalAlpha = 1;
  drawObject(context, viewer.scale, state.outline, color);
  if (state.corners.length) drawCorners(context, viewer.scale, state.corners, color);
  for (const mark of [...state.marks, ...unanswered, pointer.mark]) if (mark) drawMark(context, viewer.scale, mark, color);
}

function actionOf({ points, positive, tool, is_box }) {
  const isOnProposal = points.length === 1 && shownProposals().some(({ rings }) => contains(rings, points[0]));
  if (isOnProposal && proposalsAnswer()) return positive && tool !== "erase" ? "take" : "dismiss";
  // With the box tool, a click still corrects the outline.
  return { select: "mark", box: is_box ? "box" : "mark", polygon: "corner" }[tool] ?? tool;
}

async function onMark(mark) {
  if (!state) return;
  const { points, positive, radius } = mark;
  unanswered.add(mark);
  await act(actionOf(mark), { points, positive, radius, step: 1 / viewer.scale, value: classes.value, min_confidence: minConfidence() });
  unanswered.delete(mark);
  viewer.redraw();
}

function showLabels(areShown) {
  viewer.showsLabels = areShown;
  byId("hide").ariaPressed = !areShown;
  viewer.redraw();
}

function useTool(tool) {
  pointer.tool = tool;
  viewer.canvas.classList.toggle("erasing", tool === "erase");
  for (const id of ["select", "box", "brush", "polygon", "erase"]) byId(id).ariaPressed = id === tool;
  byId("crf-row").hidden = ["brush", "erase"].includes(tool);
  byId("radius-row").hidden = !byId("crf-row").hidden;
  showStatus(hint());
  viewer.redraw();
}

function open(image) {
  if (image < 0 || image >= listing.names.length) return;
  byId("images").selectedIndex = image;
  history.replaceState(null, "", `#${image + 1}`);
  show(null);
  act("open", {}, { image, applies: () => image === byId("images").selectedIndex });
}

const canAccept = () => !state || state.marks.length || state.corners.length;
const toggleTool = (tool) => () => useTool(pointer.tool === tool ? "select" : tool);
// Each button's id, its keys, and what it does.
const commands = [
  ["accept", ["enter"], () => state && act("accept", { value: classes.value, crf: byId("crf").checked }, { applies: canAccept })],
  ["undo", ["z", "backspace"], () => act("undo")],
  ["redo", ["y"], () => act("redo")],
  ["clear", ["escape"], () => act("clear")],
  ["suggest", ["s"], () => act("suggest", { view: viewer.view })],
  ["take", ["a"], () => act("take", { min_confidence: minConfidence() })],
  ["rest", ["b"], () => act("rest", { view: viewer.view })],
  ["predict", ["p"], () => act("predict", { view: viewer.view })],
  ["select", ["v"], () => useTool("select")],
  ["box", ["x"], () => listing.boxes && toggleTool("box")()],
  ["brush", ["r"], toggleTool("brush")],
  ["polygon", ["g"], toggleTool("polygon")],
  ["erase", ["e"], toggleTool("erase")],
  ["previous", ["[", "pageup"], () => open(byId("images").selectedIndex - 1)],
  ["next", ["]", "pagedown"], () => open(byId("images").selectedIndex + 1)],
  ["fit", ["f"], () => viewer.fit()],
  ["zoom-in", ["+", "="], () => viewer.zoom(2)],
  ["zoom-out", ["-"], () => viewer.zoom(0.5)],
  ["hide", ["h"], () => showLabels(!viewer.showsLabels)],
];
const keys = new Map([
  [" ", () => (pointer.pans = true)],
  ["arrowleft", () => viewer.pan(PAN_STEP, 0)],
  ["arrowright", () => viewer.pan(-PAN_STEP, 0)],
  ["arrowup", () => viewer.pan(0, PAN_STEP)],
  ["arrowdown", () => viewer.pan(0, -PAN_STEP)],
]);
for (let place = 0; place < 10; place++) keys.set(`${place}`, () => classes.choose(place));
for (const [id, commandKeys, run] of commands) {
  byId(id).onclick = run;
  for (const key of commandKeys) keys.set(key, run);
}

onkeydown = (event) => {
  const key = event.shiftKey && /^z$/i.test(event.key) ? "y" : event.key.toLowerCase();
  const isForBrowser = (event.ctrlKey || event.metaKey) && !event.altKey && !/^[yz]$/.test(key);
  const isTyped = event.target.closest("#new-name, select, dialog");
  const isForControl = event.target !== document.body && (event.target.type === "range" ? /^(arrow|page)/ : /^( |enter)$/).test(key);
  if (isForBrowser || isTyped || isForControl || !keys.has(key)) return;
  event.preventDefault();
  // A held key moves the view on, and changes labels only once.
  if (!event.repeat || /^(arrow|[-+=])/.test(key)) keys.get(key)();
};
onkeyup = (event) => event.key === " " && (pointer.pans = false);
onblur = () => (pointer.pans = false);
onfocus = () => act("open"); // another tab may have changed the labels
onbeforeunload = (event) => void ((state?.unfinished || waiting) && event.preventDefault());
// After a mouse click, Enter and Space belong to the map again. Those who came by Tab keep their place.
onclick = (event) => event.detail && event.target.closest("button, summary, [type=checkbox], [type=range]")?.blur();

byId("radius").oninput = ({ target }) => (pointer.radius = target.valueAsNumber);
Object.assign(byId("confidence"), { value: listing.min_confidence, oninput: () => (refresh(), showStatus(hint())) });
byId("predict").hidden = !listing.predicts;
byId("box").disabled = !listing.boxes;
listing.names.forEach((_, index) => byId("images").add(new Option(optionText(index))));
byId("images").onchange = ({ target }) => {
  open(target.selectedIndex);
  target.blur();
};

const wanted = Number(location.hash.slice(1)) - 1;
open(wanted in listing.names ? wanted : 0);
