// A plot of points and lines. A linked one has a point for each place, and a box dragged across it selects them.

const MARGINS = { left: 54, right: 8, top: 6, bottom: 34 };

/** An axis that holds all the finite values, from one pixel to another. */
class Axis {
  constructor(series, from, to) {
    let low = Infinity;
    let high = -Infinity;
    for (const values of series) {
      for (const value of values) {
        if (!Number.isFinite(value)) continue;
        low = Math.min(low, value);
        high = Math.max(high, value);
      }
    }
    if (low > high) low = high = 0;
    const pad = 0.05 * (high - low) || 0.1 * Math.abs(high) || 1;
    Object.assign(this, { low: low - pad, high: high + pad, from, to });
  }

  pixel(value) {
    return this.from + ((value - this.low) / (this.high - this.low)) * (this.to - this.from);
  }

  /** Round values, at least so many pixels apart. */
  ticks(spacing) {
    const step = roundBelow((2.5 * spacing * (this.high - this.low)) / Math.abs(this.to - this.from));
    const ticks = [];
    for (let count = Math.ceil(this.low / step); count * step <= this.high; count++) ticks.push(count * step);
    return ticks;
  }
}

class Chart {
  constructor(explorer, parent, sent) {
    this.explorer = explorer;
    this.sent = sent;
    this.x = typed(Float32Array, sent.x);
    this.y = typed(Float32Array, sent.y);
    this.lines = sent.lines.map((line) => ({ ...line, x: typed(Float32Array, line.x), y: typed(Float32Array, line.y) }));
    const root = element(parent, "div", "st-pane");
    element(root, "div", "st-title", sent.title).title = sent.title;
    this.frame = element(root, "div", "st-frame");
    this.canvas = element(this.frame, "canvas", "st-chart");
    this.canvas.setAttribute("role", "img");
    this.canvas.setAttribute("aria-label", `${sent.title}: ${sent.y_label} against ${sent.x_label}`);
    this.bitmap = document.createElement("canvas");
    if (sent.is_linked) this.listen();
  }

  position(point) {
    return [this.across.pixel(this.x[point]), this.up.pixel(this.y[point])];
  }

  draw(height) {
    this.width = this.frame.clientWidth;
    this.height = height;
    this.frame.style.height = `${height}px`;
    if (this.width < 100) return;
    const hasBoth = (values, others) => values.filter((_, point) => Number.isFinite(others[point]));
    const xs = [hasBoth(this.x, this.y), ...this.lines.map((line) => line.x)];
    const ys = [hasBoth(this.y, this.x), ...this.lines.map((line) => line.y)];
    this.across = new Axis(xs, MARGINS.left, this.width - MARGINS.right);
    this.up = new Axis(ys, height - MARGINS.bottom, MARGINS.top);
    this.radius = Math.max(0.8, Math.min(3.6, 45 / Math.sqrt(xs[0].length || 1)));
    sized(this.canvas, this.width, height);
    const context = sized(this.bitmap, this.width, height);
    this.drawAxes(context);
    this.drawPoints(context);
    for (const line of this.lines) {
      context.beginPath();
      line.x.forEach((x, vertex) => context.lineTo(this.across.pixel(x), this.up.pixel(line.y[vertex])));
      context.setLineDash(line.guide ? [4, 3] : []);
      Object.assign(context, { strokeStyle: line.guide ? "#8c8c8c" : ACCENT, lineWidth: line.guide ? 1 : 2 });
      context.stroke();
    }
    this.show();
    countDrawing(this.canvas);
  }

  drawAxes(context) {
    const { across, up } = this;
    const font = `11px ${getComputedStyle(this.canvas).fontFamily}`;
    Object.assign(context, { font, fillStyle: this.explorer.ink, strokeStyle: "#8c8c8c", textAlign: "center" });
    context.stroke(new Path2D(`M${across.from} ${up.to}V${up.from}H${across.to}`));
    for (const tick of across.ticks(42)) context.fillText(number(tick, 6), across.pixel(tick), up.from + 14);
    context.fillText(this.sent.x_label, (across.from + across.to) / 2, this.height - 5, across.to - across.from);
    context.save();
    context.rotate(-Math.PI / 2);
    context.fillText(this.sent.y_label, -(up.from + up.to) / 2, 11, this.height - 20);
    context.restore();
    context.textAlign = "right";
    for (const tick of up.ticks(22)) context.fillText(number(tick, 6), across.from - 4, up.pixel(tick) + 4, 36);
  }

  /** Linked points have their colours on the map. A pale "no cluster" is darkened, so that small points show. */
  drawPoints(context) {
    const { explorer, radius } = this;
    const colouring = this.sent.is_linked ? explorer.colourings[0] : null;
    const isPlain = (point) => colouring?.sent.categories && colouring.classes[point] === 0;
    const points = Array.from(this.x.keys()).filter((point) => Number.isFinite(this.x[point] + this.y[point]));
    const isSelected = (point) => Boolean(colouring) && explorer.selected.has(point);
    const rank = (point) => (isSelected(point) ? 2 : isPlain(point) ? 0 : 1);
    for (const point of points.sort((one, other) => rank(one) - rank(other))) {
      const [x, y] = this.position(point);
      context.globalAlpha = colouring && explorer.isFaded(point) ? FADED : 0.9;
      context.fillStyle = !colouring?.sent.categories ? ACCENT : isPlain(point) ? "#9a9a9a" : colouring.colour(point);
      if (radius < 1.5) {
        if (isSelected(point)) context.fillStyle = SELECTED;
        context.fillRect(x - radius, y - radius, 2 * radius, 2 * radius);
        continue;
      }
      context.beginPath();
      context.arc(x, y, radius, 0, 2 * Math.PI);
      context.fill();
      if (isSelected(point)) Object.assign(context, { strokeStyle: SELECTED, lineWidth: 1.5 }).stroke();
    }
    context.globalAlpha = 1;
  }

  /** Paint the last full drawing with a ring round the unit that is pointed at, and return the context. */
  show() {
    if (!this.across) return null;
    const context = this.canvas.getContext("2d");
    context.clearRect(0, 0, this.width + 1, this.height + 1);
    context.drawImage(this.bitmap, 0, 0, this.width, this.height);
    if (this.sent.is_linked && this.explorer.hovered >= 0) {
      context.beginPath();
      context.arc(...this.position(this.explorer.hovered), this.radius + 3, 0, 2 * Math.PI);
      Object.assign(context, { strokeStyle: this.explorer.ink, lineWidth: 2 }).stroke();
    }
    return context;
  }

  pick(event) {
    let nearest = -1;
    let reach = this.radius + 4;
    for (let point = 0; point < this.x.length; point++) {
      const [x, y] = this.position(point);
      const distance = Math.hypot(x - event.offsetX, y - event.offsetY);
      if (distance <= reach) {
        nearest = point;
        reach = distance;
      }
    }
    return nearest;
  }

  within([x0, y0], [x1, y1]) {
    return Array.from(this.x.keys()).filter((point) => {
      const [x, y] = this.position(point);
      return (x - x0) * (x - x1) <= 0 && (y - y0) * (y - y1) <= 0;
    });
  }

  listen() {
    const { canvas, explorer } = this;
    let start = null;
    const isBox = (event) => explorer.page.selects !== "one" && Math.hypot(event.offsetX - start[0], event.offsetY - start[1]) > 3;
    canvas.onpointerdown = (event) => {
      if (event.button) return;
      start = [event.offsetX, event.offsetY];
      canvas.setPointerCapture(event.pointerId);
    };
    canvas.onpointermove = (event) => {
      if (!start) return explorer.hover(this.pick(event), event.clientX, event.clientY);
      if (!isBox(event)) return;
      explorer.hover(-1);
      const context = Object.assign(this.show(), { strokeStyle: SELECTED, lineWidth: 1 });
      context.strokeRect(...start, event.offsetX - start[0], event.offsetY - start[1]);
    };
    canvas.onpointerup = (event) => {
      if (!start) return;
      const kept = event.shiftKey ? explorer.selection : [];
      if (isBox(event)) explorer.select([...kept, ...this.within(start, [event.offsetX, event.offsetY])]);
      else explorer.toggle(this.pick(event));
      start = null;
    };
    canvas.onpointercancel = () => (start = null);
    canvas.onpointerleave = () => explorer.hover(-1);
    canvas.onmousedown = (event) => event.stopPropagation();
  }
}
