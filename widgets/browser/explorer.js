// The whole explorer: it lays out the page that the model holds, and keeps the selection and the tooltip.

const TABS = { predictions: "Predictions", diagnostics: "Diagnostics", scenario: "Scenario", validation: "Validation" };
const NARROW = 720; // pixels, under which everything stacks, as in the style sheet

/** A line of the tooltip. */
class Fact {
  constructor(sent) {
    this.label = sent.label;
    this.texts = sent.texts;
    this.values = typed(Float32Array, sent.values);
    this.upper = typed(Float32Array, sent.upper);
  }

  text(place) {
    const value = this.values[place];
    if (value === undefined || Number.isNaN(value)) return null;
    if (this.texts) return this.texts[value];
    return this.upper ? `${number(value)} to ${number(this.upper[place])}` : number(value);
  }
}

/** The names and covariates of the places. Of the new ones and the fit's, the rarer kind is marked. */
class Places {
  constructor(sent) {
    this.names = sent.names;
    this.isNew = typed(Uint8Array, sent.fresh) ?? new Uint8Array();
    this.covariates = (sent.covariates ?? []).map((fact) => new Fact(fact));
    this.marksNew = 2 * this.isNew.reduce((sum, flag) => sum + flag, 0) <= this.isNew.length;
    this.firstMarked = this.isNew.indexOf(Number(this.marksNew));
  }

  isMarked(place) {
    return this.isNew[place] === Number(this.marksNew);
  }

  name(place) {
    return (this.names ? this.names[place] : place) + (this.isNew[place] ? " (new)" : "");
  }
}

class Explorer {
  constructor(model, parent) {
    this.model = model;
    this.hovered = -1;
    this.charts = [];
    this.read = {}; // the value of each trait when it was last read
    this.root = element(parent, "div", "st-explorer");
    this.root.dataset.lmSuppressShortcuts = true; // or JupyterLab would take the keys for its own commands
    const head = element(this.root, "div", "st-head");
    this.addTabs(element(head, "div", "st-tabs"));
    const corner = element(head, "div", "st-corner");
    this.controls = new Controls(this, element(this.root, "div", "st-bar"), corner);
    this.lead = element(this.root, "div", "st-lead");
    this.status = element(this.root, "div", "st-status");
    this.status.setAttribute("role", "status");
    this.body = element(this.root, "div", "st-body");
    this.map = new MapView(this, this.body);
    this.plots = element(this.body, "div", "st-plots");
    this.aside = element(this.body, "div", "st-aside");
    this.addCode(corner);
    this.tip = element(this.root, "div", "st-tip");
    this.tip.setAttribute("aria-live", "polite");
    this.root.addEventListener("pointerdown", (event) => this.closeMenus(event.target));
  }

  addTabs(list) {
    list.setAttribute("role", "tablist");
    this.tabs = Object.entries(TABS).map(([name, label]) => {
      const button = element(list, "button", "", label);
      button.setAttribute("role", "tab");
      return Object.assign(button, { name, hidden: !this.offers("tab", name), onclick: () => this.answer("tab", name) });
    });
  }

  addCode(corner) {
    this.code = element(this.root, "pre", "st-code");
    this.code.hidden = true;
    this.codeButton = element(corner, "button", "", "Show code");
    this.codeButton.onclick = () => {
      this.code.hidden = !this.code.hidden;
      this.codeButton.ariaPressed = !this.code.hidden;
      if (!this.code.hidden) this.code.scrollIntoView({ block: "nearest" });
    };
  }

  closeMenus(target) {
    for (const details of this.root.querySelectorAll("details[open]")) details.open = details.contains(target);
  }

  // What goes to the model.

  /** Whether a control can take a value. A kernel can compute anything, and an offline file has only some pages. */
  offers(name, value) {
    return this.model.offers?.(name, value) ?? true;
  }

  answer(name, value) {
    this.model.send({ name, value });
  }

  report(name, value) {
    if (JSON.stringify(value) === JSON.stringify(this.model.get(name) ?? null)) return;
    this.model.set(name, value);
    this.model.save_changes();
  }

  select(places) {
    this.report("selection", [...new Set(places)]);
  }

  /** A click on a place, or on none. That clears a brush, but not a scenario's units, which take work to pick. */
  toggle(place) {
    const { selects } = this.page;
    if (place < 0) return selects === "many" || this.select([]);
    const others = selects === "one" ? [] : this.selection.filter((other) => other !== place);
    this.select(this.selected.has(place) ? others : [...others, place]);
  }

  // What comes from it.

  /** Whether a trait has a value that has not been read yet. */
  hasNew(name) {
    const isNew = this.read[name] !== this.model.get(name);
    this.read[name] = this.model.get(name);
    return isNew;
  }

  /** Traits that change together are drawn together. */
  updateSoon() {
    this.pending ??= Promise.resolve().then(() => {
      this.pending = null;
      this.update();
    });
  }

  update() {
    const { model, read } = this;
    const changed = ["geometry", "places", "selection", "page"].filter((name) => this.hasNew(name));
    if (changed.includes("geometry") && read.geometry.xy) this.map.setShapes(read.geometry);
    if (changed.includes("places")) this.places = new Places(read.places);
    if (changed.includes("selection")) {
      this.selection = read.selection;
      this.selected = new Set(this.selection);
    }
    if (changed.includes("page")) this.showPage(read.page);
    if (changed.some((name) => name !== "selection")) this.map.setPanes(this.map.shapes ? this.colourings : []);
    if (this.hasNew("tips")) this.facts = read.tips.map((fact) => new Fact(fact));
    this.root.classList.toggle("st-busy", model.get("busy"));
    if (changed.length) this.draw();
    this.showTip();
  }

  showPage(page) {
    this.page = page;
    this.colourings = page.panes.map((pane) => new Colouring(pane));
    this.facts = []; // until this page's own arrive
    this.read.tips = undefined;
    this.root.dataset.tab = page.tab;
    for (const tab of this.tabs) tab.ariaSelected = tab.name === page.tab;
    this.controls.show(page.tab, page.controls);
    this.lead.textContent = this.lead.title = page.lead;
    this.status.textContent = page.message;
    this.status.classList.toggle("st-error", page.failed);
    this.code.textContent = page.code;
    this.codeButton.disabled = !page.code;
    this.plots.replaceChildren();
    this.charts = page.charts.map((chart) => new Chart(this, this.plots, chart));
    for (const picture of page.pictures) {
      const drawing = new DOMParser().parseFromString(picture, "image/svg+xml").documentElement;
      drawing.querySelector("style")?.remove(); // it would apply to the whole page
      element(this.plots, "div", "st-picture").append(drawing);
    }
    const { scrollTop } = this.aside;
    this.aside.replaceChildren();
    for (const note of page.notes) element(this.aside, "p", "", note);
    for (const table of page.tables) addTable(this, this.aside, table);
    this.aside.scrollTop = scrollTop;
    this.body.classList.toggle("st-with-tables", page.tables.length > 0);
  }

  // Drawing.

  isFaded(place) {
    return this.page.selects === "brush" && this.selected.size > 0 && !this.selected.has(place);
  }

  /** The height that leaves room for the controls, the legend and the notebook's own bars. */
  mapHeight() {
    const extra = this.page.tab === "diagnostics" ? 50 : 0;
    if (this.root.clientWidth < NARROW) return 300;
    const above = this.body.getBoundingClientRect().top - this.root.getBoundingClientRect().top;
    return Math.max(240, Math.min(520, window.innerHeight - above - 225 - extra));
  }

  draw() {
    this.width = this.root.clientWidth;
    if (!this.width) return; // it is hidden, or not yet on the page
    this.ink = getComputedStyle(this.root).color;
    const [red, green, blue] = this.ink.match(/[\d.]+/g).map(Number);
    const isDark = red + green + blue > 384;
    this.paper = isDark ? "#111" : "#fff"; // goes under lines of ink, so that they show on any colour
    this.root.style.colorScheme = isDark ? "dark" : "light";
    const height = this.mapHeight();
    this.root.style.setProperty("--st-height", `${height + 75}px`);
    this.map.setFocus(this.page.focus);
    this.map.restore(this.model.get("viewport"));
    this.map.draw();
    const isNarrow = this.root.clientWidth < NARROW;
    const hasTwoRows = this.charts.length > 2 && !isNarrow;
    for (const chart of this.charts) chart.draw(isNarrow ? 220 : hasTwoRows ? (height + 25) / 2 : height);
  }

  /** Point at a place in every pane and chart. With a position on the screen, show its tooltip there. */
  hover(place, x, y) {
    this.pointer = x === undefined ? null : [x, y];
    if (place !== this.hovered) {
      this.hovered = place;
      this.map.show();
      for (const chart of this.charts) chart.show();
    }
    this.showTip();
  }

  showTip() {
    const { tip, hovered: place } = this;
    tip.hidden = place < 0 || !this.pointer;
    if (tip.hidden) return;
    const lines = new Map(this.colourings.map((colouring) => [colouring.sent.title, colouring.text(place)]));
    for (const fact of [...this.facts, ...this.places.covariates]) {
      if (fact.text(place) !== null) lines.set(fact.label, fact.text(place));
    }
    tip.replaceChildren();
    element(tip, "b", "", this.places.name(place));
    for (const [label, text] of lines) element(tip, "div", "", `${label}: ${text}`);
    const box = this.root.getBoundingClientRect();
    const x = this.pointer[0] - box.left;
    const y = this.pointer[1] - box.top;
    tip.style.left = `${Math.max(0, x + 16 + tip.offsetWidth < box.width ? x + 16 : x - 16 - tip.offsetWidth)}px`;
    tip.style.top = `${y > tip.offsetHeight + 12 ? y - tip.offsetHeight - 12 : y + 16}px`;
  }
}

function render({ model, el }) {
  const explorer = new Explorer(model, el);
  explorer.update();
  for (const name of ["geometry", "places", "page", "tips", "selection", "busy"]) {
    model.on(`change:${name}`, () => explorer.updateSoon());
  }
  const size = new ResizeObserver(() => {
    if (explorer.root.clientWidth !== explorer.width) requestAnimationFrame(() => explorer.draw());
  });
  size.observe(explorer.root);
  // A notebook marks a change of theme on the document, and a plain page follows the system's.
  const followTheme = () => getComputedStyle(explorer.root).color === explorer.ink || explorer.draw();
  const theme = new MutationObserver(() => requestAnimationFrame(followTheme));
  for (const node of [document.documentElement, document.body]) theme.observe(node, { attributes: true });
  const system = matchMedia("(prefers-color-scheme: dark)");
  system.addEventListener("change", followTheme);
  return () => {
    size.disconnect();
    theme.disconnect();
    system.removeEventListener("change", followTheme);
  };
}
