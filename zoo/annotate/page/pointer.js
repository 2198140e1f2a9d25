// Turns the mouse, a pen or a finger into pans, zooms and marks.

const MIDDLE_BUTTON = 1;
const MIN_DRAG = 5; // on screen; less is an unsteady click

export class Pointer {
  /** The mark being drawn. */
  mark = null;
  /** "select", "box", "brush", "polygon" or "erase". */
  tool = "select";
  /** That of the brush and the eraser, on screen. */
  radius = 10;
  #pans = false;
  #last = null;

  constructor(viewer, onMark) {
    const { canvas } = viewer;
    const onScreen = (event) => [event.offsetX, event.offsetY];
    this.canvas = canvas;

    canvas.oncontextmenu = (event) => event.preventDefault();
    canvas.onpointerdown = (event) => {
      event.preventDefault();
      document.activeElement.blur();
      canvas.setPointerCapture(event.pointerId);
      this.#last = onScreen(event);
      if (this.#pans || event.button === MIDDLE_BUTTON || !viewer.state) return;
      const positive = event.button === 0 && !event.altKey && !event.ctrlKey;
      this.mark = { points: [viewer.toImage(this.#last)], positive, tool: this.tool, radius: this.radius };
      viewer.redraw();
    };
    canvas.onpointermove = (event) => {
      if (!this.#last) return;
      const shift = onScreen(event).map((place, axis) => place - this.#last[axis]);
      if (this.mark && Math.hypot(...shift) < MIN_DRAG) return;
      this.#last = onScreen(event);
      if (this.mark) this.#extend(viewer.toImage(this.#last));
      else viewer.pan(...shift);
      viewer.redraw();
    };
    canvas.onpointerup = canvas.onpointercancel = (event) => {
      if (this.mark?.is_box) this.#extend(viewer.toImage(onScreen(event)));
      if (this.mark && event.type === "pointerup") onMark(this.mark);
      this.mark = this.#last = null;
      viewer.redraw();
    };
    canvas.onwheel = (event) => {
      event.preventDefault();
      const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
      viewer.zoom(2 ** (-pixels / 300), onScreen(event));
    };
  }

  /** A drag draws a line or, with the box tool's left button, moves a box's second corner. */
  #extend(point) {
    const { points, tool, positive } = this.mark;
    if (tool === "box" && positive) Object.assign(this.mark, { points: [points[0], point], is_box: true });
    else points.push(point);
  }

  set pans(value) {
    this.#pans = value;
    this.canvas.classList.toggle("panning", value);
  }
}
