// The panes of a page, which share their shapes and their view.

const WHOLE = { x: 0, y: 0, zoom: 1 };
const ZOOM_STEP = 1.6;

class MapView {
  constructor(explorer, parent) {
    this.explorer = explorer;
    this.root = element(parent, "div", "st-panes");
    this.panes = [];
    this.view = WHOLE;
    this.focus = null;
    this.buttons = element(document.createDocumentFragment(), "div", "st-zoom");
    for (const [text, title, action] of [
      ["+", "Zoom in", () => this.zoom(ZOOM_STEP)],
      ["−", "Zoom out", () => this.zoom(1 / ZOOM_STEP)],
      ["⤢", "Show the whole map", () => this.move(WHOLE)],
    ]) {
      Object.assign(element(this.buttons, "button", "", text), { title, ariaLabel: title, onclick: action });
    }
  }

  setShapes(sent) {
    const isOtherMap = this.shapes && String([sent.extent, sent.centre]) !== String([this.shapes.extent, this.shapes.sent.centre]);
    if (isOtherMap) this.view = this.viewBeforeFocus = WHOLE;
    this.shapes = new Shapes(sent);
    this.tiles = sent.tiles && new Tiles(sent.tiles, sent.centre, () => this.show());
  }

  setPanes(colourings) {
    while (this.panes.length > colourings.length) this.panes.pop().root.remove();
    while (this.panes.length < colourings.length) this.panes.push(new Pane(this));
    this.panes.forEach((pane, which) => pane.colour(colourings[which]));
    this.root.hidden = !this.panes.length;
    const last = this.panes.at(-1);
    if (last && this.buttons.parentNode !== last.frame) last.frame.append(this.buttons);
  }

  /** Zoom to a box when a page brings a new one, and go back when it has none. */
  setFocus(box) {
    if (String(box) === String(this.focus) || !this.panes[0]?.measure()) return;
    if (!this.focus) this.viewBeforeFocus = this.view;
    this.focus = box;
    this.view = box ? this.viewOf(box) : this.viewBeforeFocus;
  }

  /** Start at the zoom that an earlier view of the same explorer had. */
  restore(viewport) {
    if (this.isRestored || !this.panes[0]?.measure()) return;
    this.isRestored = true;
    if (viewport) this.view = this.viewOf(viewport);
  }

  /** The view that shows a box, or the whole map if that is no larger. */
  viewOf([left, bottom, right, top]) {
    const pane = this.panes[0];
    const zoom = Math.min(pane.width / (right - left), pane.height / (top - bottom)) / pane.fullScale();
    return zoom <= 1.05 ? WHOLE : { x: (left + right) / 2, y: (bottom + top) / 2, zoom: Math.min(zoom, 5000) };
  }

  /** The left, bottom, right and top of what a pane shows. */
  viewport() {
    const pane = this.panes[0];
    const { k, dx, dy } = pane.transform();
    return [-dx / k, (dy - pane.height) / k, (pane.width - dx) / k, dy / k];
  }

  draw() {
    for (const pane of this.panes) pane.draw();
    if (this.panes[0]?.drawn) this.explorer.report("viewport", this.view === WHOLE && !this.focus ? null : this.viewport());
  }

  show() {
    for (const pane of this.panes) pane.show();
  }

  /** Move the last drawing at once, and draw afresh when the gesture pauses. */
  move(view) {
    this.view = view;
    this.show();
    clearTimeout(this.timer);
    this.timer = setTimeout(() => this.draw(), 120);
  }

  /** Zoom about a position, which stays where it is on the screen. */
  zoom(factor, x = this.view.x, y = this.view.y) {
    const zoom = Math.max(0.5, Math.min(5000, this.view.zoom * factor));
    const shrinkage = this.view.zoom / zoom;
    this.move({ x: x + (this.view.x - x) * shrinkage, y: y + (this.view.y - y) * shrinkage, zoom });
  }
}
