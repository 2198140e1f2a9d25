// A canvas that pans and zooms over tiles. Positions are [x, y] pixels of the image, unless they are "on screen".

const MAX_CACHED_TILES = 600;
const RETRY_MS = 2000;
const MAX_ZOOM = 32;

/** Tiles by address. One of an older version stays on show until the new one has come. */
class TileCache {
  #entries = new Map();

  constructor(onLoad, onError) {
    Object.assign(this, { onLoad, onError });
  }

  peek(address, version) {
    const entry = this.#entries.get(address);
    return entry?.version === version ? entry.picture : undefined;
  }

  get(address, version) {
    const entry = this.#entries.get(address) ?? {};
    this.#entries.delete(address);
    this.#entries.set(address, entry);
    if (this.#entries.size > MAX_CACHED_TILES) this.#entries.delete(this.#entries.keys().next().value);
    if (entry.version !== version) this.#load(address, entry, version);
    return entry.picture;
  }

  async #load(address, entry, version) {
    entry.version = version;
    try {
      const response = await fetch(`${address}?${version}`);
      if (!response.ok) throw new Error((await response.json()).error);
      const picture = await createImageBitmap(await response.blob());
      if (entry.version === version) entry.picture = picture;
      this.onLoad();
    } catch (error) {
      this.onError(error);
      setTimeout(() => {
        if (entry.version === version) entry.version = null;
        this.onLoad(); // which asks for it again, if it is still in view
      }, RETRY_MS);
    }
  }
}

export class Viewer {
  scale = 1;
  origin = [0, 0];
  showsLabels = true;
  state = null;
  #isRedrawPending = false;

  /** `drawOver(context)` is called after the tiles, with a context in the image's pixels. */
  constructor(canvas, tileSide, drawOver, onError) {
    Object.assign(this, { canvas, tileSide, drawOver });
    this.tiles = new TileCache(() => this.redraw(), onError);
    new ResizeObserver(() => this.redraw()).observe(canvas);
  }

  get size() {
    return [this.canvas.clientWidth, this.canvas.clientHeight];
  }

  /** [x0, y0, x1, y1] */
  get view() {
    return [...this.origin, ...this.toImage(this.size)];
  }

  get #fittingScale() {
    return 0.96 * Math.min(this.size[0] / this.state.width, this.size[1] / this.state.height, MAX_ZOOM);
  }

  toImage(onScreen) {
    return onScreen.map((place, axis) => this.origin[axis] + place / this.scale);
  }

  /** With no state, it shows nothing. */
  show(state) {
    const isNew = state && state.image !== this.state?.image;
    this.state = state;
    if (isNew) this.fit();
    this.redraw();
  }

  fit() {
    if (!this.state) return;
    this.scale = this.#fittingScale;
    this.origin = [this.state.width, this.state.height].map((side, axis) => (side - this.size[axis] / this.scale) / 2);
    this.redraw();
  }

  zoom(factor, onScreen = this.size.map((side) => side / 2)) {
    if (!this.state) return;
    const fixed = this.toImage(onScreen);
    this.scale = Math.min(Math.max(this.scale * factor, this.#fittingScale / 2), MAX_ZOOM);
    this.origin = fixed.map((place, axis) => place - onScreen[axis] / this.scale);
    this.redraw();
  }

  pan(...onScreen) {
    this.origin = this.origin.map((place, axis) => place - onScreen[axis] / this.scale);
    this.redraw();
  }

  redraw() {
    if (this.#isRedrawPending) return;
    this.#isRedrawPending = true;
    requestAnimationFrame(() => {
      this.#isRedrawPending = false;
      this.#draw();
    });
  }

  #draw() {
    const { canvas, state } = this;
    [canvas.width, canvas.height] = this.size.map((side) => Math.round(side * devicePixelRatio));
    if (!state) return;
    const context = canvas.getContext("2d");
    const scale = this.scale * devicePixelRatio;
    const level = Math.min(Math.max(Math.round(-Math.log2(this.scale)), 0), state.top);
    context.imageSmoothingEnabled = this.scale < 4;
    this.#drawLayer(context, "image", level, "");
    if (this.showsLabels) this.#drawLayer(context, "labels", level, state.version);
    context.setTransform(scale, 0, 0, scale, -this.origin[0] * scale, -this.origin[1] * scale);
    this.drawOver(context);
  }

  #drawLayer(context, kind, level, version) {
    const { image, width, height, top } = this.state;
    const span = this.tileSide * 2 ** level;
    const [x0, y0, x1, y1] = this.view;
    // Whole device pixels, or seams show between tiles.
    const edge = (index, axis) => Math.round((index * span - this.origin[axis]) * this.scale * devicePixelRatio);
    for (let row = Math.max(Math.floor(y0 / span), 0); row * span < Math.min(y1, height); row++) {
      for (let column = Math.max(Math.floor(x0 / span), 0); column * span < Math.min(x1, width); column++) {
        const box = [edge(column, 0), edge(row, 1), edge(column + 1, 0) - edge(column, 0), edge(row + 1, 1) - edge(row, 1)];
        // While a tile loads, a part of a coarser one stands in.
        for (let up = 0; level + up <= top; up++) {
          const address = `${kind}/${image}/${level + up}/${column >> up}/${row >> up}.png`;
          const picture = up ? this.tiles.peek(address, version) : this.tiles.get(address, version);
          if (!picture) continue;
          const side = this.tileSide / 2 ** up;
          context.drawImage(picture, (column % 2 ** up) * side, (row % 2 ** up) * side, side, side, ...box);
          break;
        }
      }
    }
  }
}
