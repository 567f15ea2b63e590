// What the pictures share. Text from the run only ever becomes text nodes or canvas text.
const data = JSON.parse(document.getElementById("data").textContent);
const FONT = "11px system-ui, sans-serif";

function add(parent, tag, className, text) {
  const element = parent.appendChild(document.createElement(tag));
  if (className) element.className = className;
  if (text !== undefined) element.textContent = text;
  return element;
}

function number(value) {
  if (value === null) return "none";
  const size = Math.abs(value);
  const text = size && (size < 1e-4 || size >= 1e7)
    ? Number(value.toPrecision(7)).toExponential()
    : value.toLocaleString("en", { maximumSignificantDigits: 7 });
  return text.replaceAll("-", "−");
}

function extent(...lists) {
  let low = Infinity, high = -Infinity;
  for (const list of lists) {
    for (const value of list) if (value !== null) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  if (low > high) return [0, 1];
  const margin = 0.04 * (high - low || Math.abs(high) || 1);
  return [low - margin, high + margin];
}

function ticks([low, high], most = 5) {
  const unit = 10 ** Math.floor(Math.log10((high - low) / most));
  const step = unit * [1, 2, 5, 10].find((size) => (high - low) / (unit * size) <= most);
  const first = Math.ceil(low / step), count = Math.floor(high / step) - first + 1;
  return Array.from({ length: count }, (_, k) => (first + k) * step).map((value) => [value, number(value + 0)]);
}

// Rules and labels. Returns the functions from data to pixels.
function axes(pen, width, height, across, up, marks = {}) {
  const upTicks = marks.up ?? ticks(up), acrossTicks = marks.across ?? ticks(across, 4);
  pen.font = FONT;
  const left = Math.max(20, ...upTicks.map(([, text]) => pen.measureText(text).width)) + 8;
  const right = width - 14, bottom = height - 18;
  const x = (value) => left + (right - left) * (value - across[0]) / (across[1] - across[0]);
  const y = (value) => bottom - (bottom - 6) * (value - up[0]) / (up[1] - up[0]);
  const label = (text, left, top, align) => {
    Object.assign(pen, { fillStyle: "#5c6670", textAlign: align, textBaseline: "middle" });
    pen.fillText(text, left, top);
    pen.fillStyle = "#e8ebee";
  };
  for (const [value, text] of upTicks) {
    label(text, left - 5, y(value), "right");
    pen.fillRect(left, y(value), right - left, 1);
  }
  let free = -Infinity; // a label that would run into the one before is left out
  for (const [value, text] of acrossTicks) {
    const half = pen.measureText(text).width / 2;
    if (x(value) - half < free) continue;
    free = x(value) + half + 6;
    label(text, x(value), bottom + 11, "center");
    pen.fillRect(x(value), 6, 1, bottom - 6);
  }
  return [x, y];
}

function stroke(pen, points, colour, width) {
  pen.beginPath();
  for (const [x, y] of points) pen.lineTo(x, y);
  Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineJoin: "round" });
  pen.stroke();
}

// Canvases are painted a few at a time, so that the page answers at once however many sites it has.
const painters = new Map(), waiting = new Set();
function paint(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas, density = Math.max(2, devicePixelRatio);
  [canvas.width, canvas.height] = [width * density, height * density];
  const pen = canvas.getContext("2d");
  pen.scale(density, density);
  painters.get(canvas)(pen, width, height);
  waiting.delete(canvas);
}
function paintSome() {
  const until = performance.now() + 20;
  for (const canvas of waiting) if (performance.now() < until) paint(canvas);
  if (waiting.size) setTimeout(paintSome);
  else document.body.dataset.drawn = "all";
}
const resized = new ResizeObserver((changes) => {
  if (!waiting.size) setTimeout(paintSome);
  for (const change of changes) waiting.add(change.target);
});
addEventListener("beforeprint", () => {
  waiting.forEach(paint);
  for (const details of document.querySelectorAll("details")) details.open = true;
});

function picture(parent, title, detail, aspect, painter) {
  const figure = add(parent, "figure"), caption = add(figure, "figcaption", "", title);
  if (detail) add(caption, "small", "", detail);
  const frame = add(figure, "div", "picture"), canvas = add(frame, "canvas");
  frame.style.aspectRatio = aspect;
  canvas.setAttribute("role", "img");
  canvas.setAttribute("aria-label", title);
  painters.set(canvas, painter);
  resized.observe(canvas);
  return { figure, frame, canvas };
}

const tip = document.getElementById("tip");
function showTip(event, title, lines) {
  tip.replaceChildren();
  add(tip, "strong", "", title);
  for (const line of lines) {
    const row = add(tip, "div");
    for (const text of line) add(row, "span", "", text);
  }
  Object.assign(tip.style, { left: 0, top: 0 });
  tip.hidden = false;
  const beside = (at, size, room) => `${Math.max(0, at + 16 + size < room ? at + 16 : at - 16 - size)}px`;
  Object.assign(tip.style, {
    left: beside(event.clientX, tip.offsetWidth, document.documentElement.clientWidth),
    top: beside(event.clientY, tip.offsetHeight, innerHeight),
  });
}
