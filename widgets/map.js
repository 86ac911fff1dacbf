// A map on a 2-D canvas: one or two panes that share their geometry and their view.
// Python classifies the values; this file only paints, and reports clicks. All text goes in as text.

const BOX = 4; // polygons smaller than this many pixels are drawn as boxes, or seams would wash them out
const MISSING = 255;
const SELECTED = "#ff2d95";

function typed(Type, view) {
  return new Type(view.buffer.slice(view.byteOffset, view.byteOffset + view.byteLength));
}

function element(parent, tag, className, text) {
  const child = parent.appendChild(document.createElement(tag));
  child.className = className;
  if (text !== undefined) child.textContent = text;
  return child;
}

function number(value) {
  return Number.isNaN(value) ? "missing" : String(Number(value.toPrecision(5)));
}

/** Feature f has the rings from first[f] to first[f + 1]. One with none is a point, or absent if its box is NaN. */
class Shapes {
  constructor(sent) {
    this.xy = typed(Float32Array, sent.xy);
    this.rings = typed(Int32Array, sent.rings);
    this.first = typed(Int32Array, sent.first);
    this.boxes = typed(Float32Array, sent.boxes);
    this.fresh = typed(Uint8Array, sent.fresh);
    this.labels = sent.labels;
    this.extent = sent.extent;
    this.count = this.fresh.length;
    this.marked = Number(2 * this.fresh.reduce((sum, flag) => sum + flag, 0) <= this.count); // the rarer kind is outlined
    this.points = 0;
    for (let f = 0; f < this.count; f++) this.points += this.isPoint(f);
  }

  isPoint(f) {
    return this.first[f] === this.first[f + 1];
  }

  contains(f, x, y) {
    const { xy, rings, first } = this;
    let inside = false;
    for (let r = first[f]; r < first[f + 1]; r++) {
      for (let i = 2 * rings[r]; i < 2 * rings[r + 1] - 2; i += 2) {
        const x0 = xy[i], y0 = xy[i + 1], x1 = xy[i + 2], y1 = xy[i + 3];
        if (y0 > y !== y1 > y && x < x0 + ((y - y0) * (x1 - x0)) / (y1 - y0)) inside = !inside;
      }
    }
    return inside;
  }

  /** The nearest point within reach, else the polygon that holds (x, y), else −1. */
  at(x, y, reach) {
    const b = this.boxes;
    let point = -1, polygon = -1;
    for (let f = 0; f < this.count; f++) {
      if (!(x >= b[4 * f] - reach && x <= b[4 * f + 2] + reach && y >= b[4 * f + 1] - reach && y <= b[4 * f + 3] + reach)) continue;
      if (this.isPoint(f)) {
        const distance = Math.hypot(x - b[4 * f], y - b[4 * f + 1]);
        if (distance <= reach) [point, reach] = [f, distance];
      } else if (this.contains(f, x, y)) polygon = f;
    }
    return point >= 0 ? point : polygon;
  }

  within([x0, y0], [x1, y1]) {
    const b = this.boxes, found = [];
    for (let f = 0; f < this.count; f++) {
      const x = (b[4 * f] + b[4 * f + 2]) / 2, y = (b[4 * f + 1] + b[4 * f + 3]) / 2;
      if ((x - x0) * (x - x1) <= 0 && (y - y0) * (y - y1) <= 0) found.push(f);
    }
    return found;
  }
}

class Pane {
  constructor(map) {
    this.map = map;
    this.root = element(map.row, "div", "st-pane");
    this.title = element(this.root, "div", "st-title");
    this.frame = element(this.root, "div", "st-frame");
    this.canvas = element(this.frame, "canvas", "st-canvas");
    this.tip = element(this.frame, "div", "st-tip");
    this.legend = element(this.root, "div", "st-legend");
    this.bitmap = document.createElement("canvas"); // the last full drawing, which gestures move about
    this.listen();
  }

  colour(sent) {
    this.classes = typed(Uint8Array, sent.classes);
    this.values = typed(Float32Array, sent.values);
    this.palette = Object.assign([...sent.palette], { [MISSING]: sent.missing });
    this.title.textContent = sent.title;
    this.legend.replaceChildren();
    const scale = element(this.legend, "div", "st-scale");
    element(scale, "div", "st-ramp").style.background = `linear-gradient(to right, ${sent.palette.join(",")})`;
    const ticks = element(scale, "div", "st-ticks");
    for (const tick of sent.ticks) element(ticks, "span", "", tick);
    const key = (className, text) => {
      const entry = element(this.legend, "span", "st-key");
      const swatch = element(entry, "span", `st-swatch ${className}`);
      entry.append(text);
      return swatch;
    };
    if (this.classes.includes(MISSING)) key("", sent.blank).style.background = sent.missing;
    const { shapes } = this.map, first = shapes.fresh.indexOf(shapes.marked);
    const form = !shapes.isPoint(first) ? "" : shapes.marked ? "st-diamond" : "st-circle";
    if (first >= 0) key(`st-outline ${form}`, shapes.marked ? "new" : "in the fit");
  }

  /** Screen position = (x · k + dx, dy − y · k), in CSS pixels. */
  transform() {
    const [width, height] = this.map.shapes.extent, { x, y, zoom } = this.map.view;
    const k = zoom * Math.min((this.width - 24) / width, (this.height - 24) / height);
    return { k, dx: this.width / 2 - x * k, dy: this.height / 2 + y * k };
  }

  world(event) {
    const box = this.canvas.getBoundingClientRect(), { k, dx, dy } = this.transform();
    return [(event.clientX - box.left - dx) / k, (dy - event.clientY + box.top) / k];
  }

  radius() {
    const spacing = Math.sqrt((this.width * this.height) / (this.map.shapes.points || 1)) * this.map.view.zoom;
    return Math.max(0.7, Math.min(6.5, 0.36 * spacing));
  }

  trace(context, f, { k, dx, dy }, radius) {
    const shapes = this.map.shapes, { xy, rings, first, boxes } = shapes;
    context.beginPath();
    if (shapes.isPoint(f)) {
      const x = boxes[4 * f] * k + dx, y = dy - boxes[4 * f + 1] * k, r = 1.35 * radius;
      if (!shapes.fresh[f]) return context.arc(x, y, radius, 0, 2 * Math.PI);
      for (const [u, v] of [[r, 0], [0, r], [-r, 0], [0, -r]]) context.lineTo(x + u, y + v);
      return context.closePath();
    }
    for (let r = first[f]; r < first[f + 1]; r++) {
      context.moveTo(xy[2 * rings[r]] * k + dx, dy - xy[2 * rings[r] + 1] * k);
      for (let i = rings[r] + 1; i < rings[r + 1]; i++) context.lineTo(xy[2 * i] * k + dx, dy - xy[2 * i + 1] * k);
      context.closePath();
    }
  }

  draw() {
    const { shapes } = this.map, ratio = window.devicePixelRatio || 1;
    this.width = this.frame.clientWidth;
    if (!this.width) return;
    this.height = Math.round(Math.max(220, Math.min(470, (this.width * shapes.extent[1]) / shapes.extent[0])));
    this.frame.style.height = `${this.height}px`;
    const W = Math.round(this.width * ratio), H = Math.round(this.height * ratio);
    for (const canvas of [this.canvas, this.bitmap]) Object.assign(canvas, { width: W, height: H });
    const context = this.bitmap.getContext("2d"), t = (this.drawn = this.transform()), radius = this.radius();
    const image = context.createImageData(W, H), pixels = new Uint32Array(image.data.buffer);
    const packed = this.palette.map((hex) => new Uint32Array(Uint8Array.of(...[1, 3, 5].map((i) => parseInt(hex.slice(i, i + 2), 16)), 255).buffer)[0]);

    const b = shapes.boxes, polygons = [], points = [];
    for (let f = 0; f < shapes.count; f++) {
      const pad = shapes.isPoint(f) ? radius : 0;
      const left = b[4 * f] * t.k + t.dx - pad, right = b[4 * f + 2] * t.k + t.dx + pad;
      const top = t.dy - b[4 * f + 3] * t.k - pad, bottom = t.dy - b[4 * f + 1] * t.k + pad;
      if (!(right >= 0 && left <= this.width && bottom >= 0 && top <= this.height)) continue;
      if (right - left >= BOX || bottom - top >= BOX) {
        (pad ? points : polygons).push(f);
        continue;
      }
      const from = Math.max(0, Math.floor(left * ratio)), to = Math.min(W, Math.ceil(right * ratio));
      for (let y = Math.max(0, Math.floor(top * ratio)); y < Math.min(H, bottom * ratio); y++) {
        pixels.fill(packed[this.classes[f]], y * W + from, y * W + to);
      }
    }
    context.putImageData(image, 0, 0);
    context.scale(ratio, ratio);
    context.lineJoin = "round";
    const marked = (f) => shapes.fresh[f] === shapes.marked, visible = polygons.length + points.length;
    const order = [...polygons, ...points.filter((f) => !marked(f)), ...points.filter(marked)];
    for (const f of order) {
      this.trace(context, f, t, radius);
      context.fillStyle = this.palette[this.classes[f]];
      context.fill("evenodd");
      if (visible > 20000) continue;
      context.strokeStyle = visible < 1000 ? "rgba(128,128,128,0.7)" : context.fillStyle;
      context.lineWidth = 0.6;
      context.stroke();
    }
    const outline = (features, colour, width) => {
      Object.assign(context, { strokeStyle: colour, lineWidth: width });
      for (const f of features) {
        this.trace(context, f, t, radius);
        context.stroke();
      }
    };
    const ink = getComputedStyle(this.root).color, outlined = order.filter(marked);
    outline(outlined, ink, outlined.length > 500 ? 0.4 : points.length ? 1.2 : 2);
    outline(this.map.model.get("selection"), SELECTED, 3);
    this.show();
    this.canvas.dataset.drawn = Number(this.canvas.dataset.drawn || 0) + 1;
  }

  /** Paint the cached bitmap under the current view. */
  show() {
    if (!this.drawn) return;
    const context = this.canvas.getContext("2d"), now = this.transform(), ratio = this.canvas.width / this.width;
    const s = now.k / this.drawn.k;
    context.resetTransform();
    context.clearRect(0, 0, this.canvas.width, this.canvas.height);
    context.setTransform(s, 0, 0, s, (now.dx - s * this.drawn.dx) * ratio, (now.dy - s * this.drawn.dy) * ratio);
    context.drawImage(this.bitmap, 0, 0);
    context.setTransform(ratio, 0, 0, ratio, 0, 0);
    if (this.map.hovered >= 0) {
      this.trace(context, this.map.hovered, now, this.radius());
      Object.assign(context, { strokeStyle: getComputedStyle(this.root).color, lineWidth: 1.5 });
      context.stroke();
    }
    return context;
  }

  pick(event) {
    return this.map.shapes.at(...this.world(event), (this.radius() + 3) / this.transform().k);
  }

  hover(event) {
    const { map, tip } = this, f = event ? this.pick(event) : -1;
    if (f !== map.hovered) {
      map.hovered = f;
      for (const pane of map.panes) pane.show();
    }
    tip.style.display = f < 0 ? "none" : "block";
    if (f < 0) return;
    const label = (map.shapes.labels ? map.shapes.labels[f] : f) + (map.shapes.fresh[f] ? " (new)" : "");
    tip.textContent = [label, ...map.panes.map((pane) => `${pane.title.textContent}: ${number(pane.values[f])}`)].join("\n");
    tip.style.left = `${Math.max(0, Math.min(event.offsetX + 14, this.width - tip.offsetWidth))}px`;
    tip.style.top = `${Math.max(0, event.offsetY - tip.offsetHeight - 8)}px`;
  }

  listen() {
    const { canvas, map } = this;
    let press = null;
    canvas.onpointerdown = (event) => {
      if (event.button) return;
      press = { event, at: this.world(event), moved: false, boxing: event.shiftKey && map.model.get("multiple") };
      canvas.setPointerCapture(event.pointerId);
    };
    canvas.onpointermove = (event) => {
      if (!press) return this.hover(event);
      const from = press.event, across = event.clientX - from.clientX, down = event.clientY - from.clientY;
      press.moved ||= Math.hypot(across, down) > 3;
      if (!press.moved) return;
      this.hover(null);
      if (press.boxing) return Object.assign(this.show(), { strokeStyle: SELECTED }).strokeRect(from.offsetX, from.offsetY, across, down);
      const [x, y] = this.world(event);
      map.move({ ...map.view, x: map.view.x + press.at[0] - x, y: map.view.y + press.at[1] - y });
    };
    canvas.onpointerup = (event) => {
      if (press && !press.moved) map.toggle(this.pick(event));
      else if (press?.boxing) map.select([...new Set([...map.model.get("selection"), ...map.shapes.within(press.at, this.world(event))])]);
      press = null;
    };
    canvas.onpointerleave = () => this.hover(null);
    canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      map.zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), ...this.world(event));
    }, { passive: false });
  }
}

class MapView {
  constructor(model, el) {
    Object.assign(this, { model, panes: [], hovered: -1, view: { x: 0, y: 0, zoom: 1 } });
    this.shapes = new Shapes(model.get("geometry"));
    el.classList.add("st-map");
    this.row = element(el, "div", "st-panes");
    const buttons = element(el, "div", "st-buttons");
    for (const [text, title, action] of [
      ["+", "Zoom in", () => this.zoom(1.6)],
      ["−", "Zoom out", () => this.zoom(1 / 1.6)],
      ["Reset", "Reset the view", () => this.move({ x: 0, y: 0, zoom: 1 })],
    ]) Object.assign(element(buttons, "button", "", text), { title, onclick: action });
    this.recolour();
  }

  recolour() {
    const sent = this.model.get("panes");
    while (this.panes.length > sent.length) this.panes.pop().root.remove();
    while (this.panes.length < sent.length) this.panes.push(new Pane(this));
    this.panes.forEach((pane, k) => pane.colour(sent[k]));
    this.draw();
  }

  draw() {
    for (const pane of this.panes) pane.draw();
  }

  move(view) {
    this.view = view;
    for (const pane of this.panes) pane.show();
    clearTimeout(this.timer);
    this.timer = setTimeout(() => this.draw(), 120);
  }

  zoom(factor, x = this.view.x, y = this.view.y) {
    const zoom = Math.max(0.5, Math.min(5000, this.view.zoom * factor)), s = this.view.zoom / zoom;
    this.move({ x: x + (this.view.x - x) * s, y: y + (this.view.y - y) * s, zoom });
  }

  toggle(f) {
    const now = this.model.get("selection"), kept = this.model.get("multiple") ? now.filter((other) => other !== f) : [];
    this.select(f < 0 || now.includes(f) ? kept : [...kept, f]);
  }

  select(features) {
    this.model.set("selection", features);
    this.model.save_changes();
  }
}

export default {
  render({ model, el }) {
    const map = new MapView(model, el), draw = () => map.draw();
    model.on("change:panes", () => map.recolour());
    model.on("change:selection", draw);
    const size = new ResizeObserver(() => {
      if (map.panes.some((pane) => pane.width !== pane.frame.clientWidth)) requestAnimationFrame(draw);
    });
    size.observe(el);
    const theme = new MutationObserver(() => map.move(map.view));
    theme.observe(document.body, { attributeFilter: ["data-jp-theme-name", "data-vscode-theme-kind"] });
    return () => [size, theme].forEach((observer) => observer.disconnect());
  },
};
