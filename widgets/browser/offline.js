// Stands in for the kernel in an exported file. A control leads to the stored page that differs least from the last.

// How much it matters that a control keeps its value. Any other counts for one.
const IMPORTANCE = { model: 100, period: 50, condset: 20, predictor: 10, scale: 5, layer: 5 };
const NEEDS_KERNEL = "This file does not hold that view. It needs the notebook, with a running kernel.";

function bytesOf(base64) {
  return Uint8Array.from(atob(base64), (character) => character.charCodeAt(0));
}

/** The pages, from the pool that `offline.py` packed. An entry refers only to earlier ones. */
async function unpack(packed) {
  const stream = new Blob([bytesOf(packed)]).stream().pipeThrough(new DecompressionStream("gzip"));
  const { pool, pages, viewport } = await new Response(stream).json();
  const values = [];
  const valueOf = (item) => (Array.isArray(item) ? values[item[0]] : item);
  const whole = (items) => Object.fromEntries(Object.entries(items).map(([name, item]) => [name, valueOf(item)]));
  for (const entry of pool) {
    if (entry.dict) values.push(whole(entry.dict));
    else if (entry.list) values.push(entry.list.map(valueOf));
    else values.push(entry.text ?? bytesOf(entry.bytes));
  }
  return { pages: pages.map(whole), viewport };
}

class StoredModel {
  constructor(pages) {
    this.pages = pages.map((traits) => {
      const { tab, controls, selects } = traits.page;
      const settings = Object.fromEntries(controls.map((control) => [control.name, control.value]));
      const unit = selects === "one" ? traits.selection[0] : undefined;
      return { traits, tab, settings, unit };
    });
    this.traits = { geometry: {}, busy: false };
    this.listeners = [];
    this.wanted = Object.fromEntries(Object.keys(TABS).map((tab) => [tab, {}]));
    this.open(this.pages[0]);
  }

  get(name) {
    return this.traits[name];
  }

  on(event, listener) {
    this.listeners.push(listener);
  }

  save_changes() {}

  notify() {
    for (const listener of this.listeners) listener();
  }

  offers(name, value) {
    if (name === "tab") return this.pages.some((page) => page.tab === value);
    return value !== undefined && this.pages.some((page) => page.tab === this.current.tab && page.settings[name] === value);
  }

  open(page) {
    const keepsBrush = page.traits.page.selects === "brush" && this.current?.tab === page.tab;
    Object.assign(this.traits, page.traits, keepsBrush ? { selection: this.traits.selection } : {});
    this.current = page;
    // The page of a click has the layer "Weights", which is not one to go back to.
    const { layer, ...others } = page.settings;
    Object.assign(this.wanted[page.tab], page.unit === undefined ? page.settings : others);
    for (const name of ["model", "period", "condset", "predictor", "scale"].filter((name) => name in page.settings)) {
      for (const wanted of Object.values(this.wanted)) wanted[name] = page.settings[name];
    }
    this.notify();
  }

  /** The page, among some, that differs least from what the reader has chosen. */
  nearest(candidates, unit) {
    const cost = (page) => {
      const wanted = this.wanted[page.tab];
      const differs = (name) => name in wanted && String(wanted[name]) !== String(page.settings[name]);
      const names = Object.keys(page.settings).filter((name) => differs(name) && (name !== "layer" || page.unit === undefined));
      return names.reduce((sum, name) => sum + (IMPORTANCE[name] ?? 1), page.unit === unit ? 0 : 3);
    };
    const costs = candidates.map(cost);
    const least = costs.reduce((one, other) => Math.min(one, other), Infinity);
    return { page: candidates[costs.indexOf(least)], cost: least };
  }

  send({ name, value }) {
    const { tab, unit } = this.current;
    const keptUnit = name === "tab" || name === "layer" ? undefined : unit;
    const fits = (page) => (name === "tab" ? page.tab === value : page.tab === tab && page.settings[name] === value);
    const { page } = this.nearest(this.pages.filter((one) => fits(one) && [undefined, keptUnit].includes(one.unit)), keptUnit);
    if (page) this.open(page);
    else this.refuse();
  }

  set(name, value) {
    if (name !== "selection" || this.traits.page.selects === "brush") {
      this.traits[name] = value;
      return this.notify();
    }
    const [unit] = value;
    const candidates = this.pages.filter((page) => page.tab === "predictions" && page.unit === unit);
    const { page, cost } = this.nearest(candidates, unit);
    if (this.current.tab === "predictions" && (unit === undefined || cost < IMPORTANCE.scale)) this.open(page);
    else this.refuse();
  }

  refuse() {
    this.traits.page = { ...this.current.traits.page, message: NEEDS_KERNEL };
    this.notify();
  }
}

async function openOffline(el, packed) {
  const { pages, viewport } = await unpack(packed);
  const model = new StoredModel(pages);
  model.traits.viewport = viewport;
  render({ model, el });
}
