// One map with its title, legend and scale bar, and what the pointer and the keyboard do on it.

const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
const KEYS_HELP = "Arrow keys go from unit to unit, Enter selects, Escape clears, plus and minus zoom, and 0 shows all.";

class Pane {
  constructor(map) {
    this.map = map;
    this.explorer = map.explorer;
    this.root = element(map.root, "div", "st-pane");
    this.title = element(this.root, "div", "st-title");
    this.frame = element(this.root, "div", "st-frame");
    this.canvas = element(this.frame, "canvas", "st-canvas");
    this.canvas.tabIndex = 0;
    this.canvas.setAttribute("role", "application");
    this.hint = element(this.frame, "div", "st-hint", "Hold Ctrl or ⌘ to zoom with the wheel");
    this.credit = element(this.frame, "div", "st-credit");
    this.legend = element(this.root, "div", "st-legend");
    this.bitmap = document.createElement("canvas"); // the last full drawing, which gestures move about
    this.listenToPointer();
    this.canvas.onkeydown = (event) => this.onKey(event);
    this.canvas.onblur = () => this.explorer.hover(-1);
  }

  colour(colouring) {
    const { sent } = colouring;
    this.colouring = colouring;
    this.title.textContent = this.title.title = sent.title;
    this.canvas.setAttribute("aria-label", `Map of ${sent.title}. ${KEYS_HELP}`);
    this.credit.textContent = this.map.shapes.sent.tiles?.credit ?? "";
    this.legend.replaceChildren();
    this.scaleBar = element(this.legend, "span", "st-scale-bar");
    element(this.scaleBar, "span", "st-rule");
    element(this.scaleBar, "span");
    if (!sent.labels.length) {
      const scale = element(this.legend, "div", "st-scale");
      element(scale, "div", "st-ramp").style.background = `linear-gradient(to right, ${sent.palette.join(",")})`;
      const ticks = element(scale, "div", "st-ticks");
      for (const tick of sent.ticks) element(ticks, "span", "", tick);
    }
    sent.labels.forEach((label, which) => (this.key("", label).style.background = sent.palette[which]));
    if (colouring.hasMissing) this.key("", sent.blank).style.background = sent.missing;
    const { places, page } = this.explorer;
    if (places.firstMarked >= 0) {
      const isPoint = this.map.shapes.kinds[places.firstMarked] === POINT;
      const form = !isPoint ? "" : places.marksNew ? "st-diamond" : "st-circle";
      this.key(`st-outline ${form}`, places.marksNew ? "new" : "in the fit");
    }
    if (page.selects === "many") {
      this.key("st-outline", "changed").style.color = SELECTED;
      if (page.swapped || page.outlined.length) this.key("st-outline", "totalled").style.color = OUTLINED;
    }
  }

  /** Add an entry to the legend, and return its swatch. */
  key(className, text) {
    const entry = element(this.legend, "span", "st-key");
    const swatch = element(entry, "span", `st-swatch ${className}`);
    entry.append(text);
    return swatch;
  }

  /** The pixels for one unit of the coordinates when the whole map is shown. */
  fullScale() {
    const [width, height] = this.map.shapes.extent;
    return Math.min((this.width - 24) / width, (this.height - 24) / height);
  }

  transform() {
    const { x, y, zoom } = this.map.view;
    const k = zoom * this.fullScale();
    return { k, dx: this.width / 2 - x * k, dy: this.height / 2 + y * k };
  }

  /** The coordinates under the pointer. */
  world(event) {
    const box = this.canvas.getBoundingClientRect();
    const { k, dx, dy } = this.transform();
    return [(event.clientX - box.left - dx) / k, (dy - event.clientY + box.top) / k];
  }

  painter(context) {
    return new Painter(this.explorer, context, this.transform(), this.width, this.height, this.map.view.zoom);
  }

  /** Fit the frame to its room, and tell whether it has any. */
  measure() {
    this.width = this.frame.clientWidth;
    const [across, up] = this.map.shapes.extent;
    this.height = Math.round(Math.max(220, Math.min(this.explorer.mapHeight(), (this.width * up) / across + 24)));
    this.frame.style.height = `${this.height}px`;
    return this.width > 24;
  }

  draw() {
    if (!this.measure()) return;
    sized(this.canvas, this.width, this.height);
    this.drawn = this.transform();
    this.painter(sized(this.bitmap, this.width, this.height)).paint(this.colouring);
    this.show(true);
    countDrawing(this.canvas);
  }

  /** Paint the last full drawing under the current view, and return the context. */
  show(fetchesTiles = false) {
    if (!this.drawn) return null;
    const context = this.canvas.getContext("2d");
    const now = this.transform();
    const growth = now.k / this.drawn.k;
    context.clearRect(0, 0, this.width + 1, this.height + 1);
    this.map.tiles?.draw(context, now, this.width, this.height, fetchesTiles);
    context.globalAlpha = this.map.tiles ? 0.72 : 1;
    const corner = [now.dx - growth * this.drawn.dx, now.dy - growth * this.drawn.dy];
    context.drawImage(this.bitmap, ...corner, growth * this.width, growth * this.height);
    context.globalAlpha = 1;
    if (this.explorer.hovered >= 0) this.painter(context).outline([this.explorer.hovered], this.explorer.ink, 2);
    this.showScaleBar(now.k);
    return context;
  }

  showScaleBar(k) {
    const { metres } = this.map.shapes.sent;
    const length = roundBelow((70 / k) * (metres ?? 1));
    const [rule, label] = this.scaleBar.children;
    rule.style.width = `${(length / (metres ?? 1)) * k}px`;
    if (metres === null) label.textContent = `${number(length)} ${length === 1 ? "unit" : "units"}`;
    else label.textContent = length >= 1000 ? `${number(length / 1000)} km` : `${number(length)} m`;
  }

  pick(event) {
    const reach = (this.painter(null).radius + 3) / this.transform().k;
    return this.map.shapes.at(...this.world(event), reach);
  }

  listenToPointer() {
    const { canvas, map, explorer } = this;
    let press = null;
    canvas.onpointerdown = (event) => {
      if (event.button) return;
      const isBox = event.shiftKey && explorer.page.selects !== "one";
      press = { event, at: this.world(event), hasMoved: false, isBox, x: event.offsetX, y: event.offsetY };
      canvas.setPointerCapture(event.pointerId);
    };
    canvas.onpointermove = (event) => {
      if (!press) return explorer.hover(this.pick(event), event.clientX, event.clientY);
      const across = event.clientX - press.event.clientX;
      const down = event.clientY - press.event.clientY;
      press.hasMoved ||= Math.hypot(across, down) > 3;
      if (!press.hasMoved) return;
      explorer.hover(-1);
      if (press.isBox) {
        Object.assign(this.show(), { strokeStyle: SELECTED, lineWidth: 1 }).strokeRect(press.x, press.y, across, down);
      } else {
        const [x, y] = this.world(event);
        map.move({ ...map.view, x: map.view.x + press.at[0] - x, y: map.view.y + press.at[1] - y });
      }
    };
    canvas.onpointerup = (event) => {
      if (press && !press.hasMoved) explorer.toggle(this.pick(event));
      else if (press?.isBox) explorer.select([...explorer.selection, ...map.shapes.within(press.at, this.world(event))]);
      press = null;
    };
    canvas.onpointercancel = () => (press = null);
    canvas.onpointerleave = () => explorer.hover(-1);
    // JupyterLab would take a shift-click for the selection of cells.
    canvas.onmousedown = (event) => event.stopPropagation();
    canvas.addEventListener("wheel", (event) => this.onWheel(event), { passive: false });
  }

  /** The wheel scrolls the page. It zooms only with Ctrl or ⌘, as which a browser also reports a pinch. */
  onWheel(event) {
    if (!event.ctrlKey && !event.metaKey) {
      this.hint.animate([{ opacity: 1 }, { opacity: 1 }, { opacity: 0 }], 1500);
      this.explorer.hover(-1);
      return;
    }
    event.preventDefault();
    this.map.zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), ...this.world(event));
  }

  onKey(event) {
    const { map, explorer } = this;
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.key in ARROWS) this.step(...ARROWS[event.key]);
    else if (event.key === "+" || event.key === "=") map.zoom(ZOOM_STEP);
    else if (event.key === "-") map.zoom(1 / ZOOM_STEP);
    else if (event.key === "0") map.move(WHOLE);
    else if (event.key === "Escape") explorer.select([]);
    else if (["Enter", " "].includes(event.key) && !event.shiftKey) explorer.toggle(explorer.hovered);
    else return;
    event.preventDefault();
    event.stopPropagation();
  }

  /** Point at the next unit in a direction, or at first at the one in the middle, and keep it in view. */
  step(across, up) {
    const { map, explorer } = this;
    const { shapes } = map;
    const isFirst = explorer.hovered < 0;
    const place = isFirst ? shapes.nearest([map.view.x, map.view.y]) : shapes.nearest(shapes.centre(explorer.hovered), across, up);
    if (place < 0) return;
    const [x, y] = shapes.centre(place);
    const [left, bottom, right, top] = map.viewport();
    if (x < left || x > right || y < bottom || y > top) map.move({ ...map.view, x, y });
    const { k, dx, dy } = this.transform();
    const box = this.canvas.getBoundingClientRect();
    explorer.hover(place, box.left + x * k + dx, box.top + dy - y * k);
  }
}
