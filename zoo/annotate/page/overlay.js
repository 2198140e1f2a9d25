// The selected object, its marks, and proposals. Sizes are in pixels of the screen, so each is divided by the scale.

const POSITIVE_COLOR = "#22c55e";
const NEGATIVE_COLOR = "#ef4444";
const HIT_TESTER = new OffscreenCanvas(1, 1).getContext("2d");

function pathOf(lines) {
  const path = new Path2D();
  for (const [first, ...others] of lines) {
    path.moveTo(...first);
    for (const point of others.length ? others : [[first[0] + 1e-3, first[1]]]) path.lineTo(...point);
  }
  return path;
}

function stroke(context, path, color, width) {
  Object.assign(context, { strokeStyle: color, lineWidth: width, lineCap: "round", lineJoin: "round" });
  context.stroke(path);
}

export function drawObject(context, scale, rings, color) {
  const path = pathOf(rings);
  context.fillStyle = `${color}66`;
  context.fill(path, "evenodd");
  stroke(context, path, "#000a", 3.5 / scale);
  stroke(context, path, "#fff", 1.5 / scale);
}

export function contains(rings, point) {
  return HIT_TESTER.isPointInPath(pathOf(rings), ...point, "evenodd");
}

export function drawProposal(context, scale, { rings, color }) {
  const path = pathOf(rings);
  context.fillStyle = `${color}33`;
  context.fill(path, "evenodd");
  stroke(context, path, "#000a", 3 / scale);
  context.setLineDash([4 / scale, 5 / scale]);
  stroke(context, path, color, 2 / scale);
  context.setLineDash([]);
}

export function drawMark(context, scale, { points, positive, tool, radius, is_box }, color) {
  if (is_box) return drawBox(context, scale, points);
  const path = pathOf([points]);
  if (tool === "erase" || tool === "brush") return stroke(context, path, tool === "erase" ? "#fff8" : `${color}aa`, Math.max((2 * radius) / scale, 1));
  const width = points.length > 1 ? 4 : 9;
  stroke(context, path, "#fff", (width + 3) / scale);
  stroke(context, path, positive ? POSITIVE_COLOR : NEGATIVE_COLOR, width / scale);
}

function drawBox(context, scale, [[x0, y0], [x1, y1]]) {
  const path = new Path2D();
  path.rect(x0, y0, x1 - x0, y1 - y0);
  stroke(context, path, "#000a", 3 / scale);
  stroke(context, path, POSITIVE_COLOR, 1.5 / scale);
}

export function drawCorners(context, scale, corners, color) {
  drawObject(context, scale, [corners], color);
  stroke(context, pathOf(corners.map((corner) => [corner])), "#fff", 7 / scale);
}
