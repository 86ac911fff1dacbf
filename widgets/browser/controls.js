// The bar of controls, and the tables. Each control is built from what `page.py` sends, and answers with a label.

/** A button that opens a panel under itself. */
function menu(parent, text) {
  const details = element(parent, "details", "st-menu");
  const summary = element(details, "summary", "", text);
  const panel = element(details, "div", "st-panel");
  details.ontoggle = () => {
    panel.style.translate = "";
    const overflow = panel.getBoundingClientRect().right - details.closest(".st-explorer").getBoundingClientRect().right;
    if (details.open && overflow > 0) panel.style.translate = `${-overflow}px`;
  };
  return { details, summary, panel };
}

function input(parent, type, properties) {
  return Object.assign(element(parent, "input"), { type }, properties);
}

// Each builds one kind of control in `box`, and returns what brings it up to date. `offers` tells whether a value can be had.
const BUILDERS = {
  list(box, control, answer, offers) {
    const select = element(box, "select");
    select.ariaLabel = control.label || control.hints[0];
    for (const option of control.options) select.add(Object.assign(new Option(option, option), { disabled: !offers(option) }));
    select.disabled = control.options.filter(offers).length < 2;
    select.onchange = () => answer(select.value);
    return (value) => (select.value = value);
  },

  buttons(box, control, answer, offers) {
    const group = element(box, "span", "st-group");
    const buttons = control.options.map((option, which) => {
      const properties = { title: control.hints[which] ?? "", disabled: !offers(option), onclick: () => answer(option) };
      return Object.assign(element(group, "button", "", option), properties);
    });
    return (value) => buttons.forEach((button) => (button.ariaPressed = button.textContent === value));
  },

  steps(box, control, answer, offers) {
    const { options } = control;
    const slider = input(box, "range", { min: 0, max: options.length - 1, ariaLabel: control.label });
    const readout = element(box, "span", "st-readout");
    slider.disabled = options.filter(offers).length < 2;
    slider.oninput = () => (slider.ariaValueText = readout.textContent = options[slider.value]);
    slider.onchange = () => answer(options[slider.value]);
    return (value) => {
      slider.value = options.indexOf(value);
      slider.oninput();
    };
  },

  several(box, control, answer, offers) {
    const { summary, panel } = menu(box, "");
    const ticks = control.options.map((option) => {
      const label = element(panel, "label", "st-control");
      const tick = input(label, "checkbox", { value: option, disabled: !offers(undefined) });
      label.append(option);
      tick.onchange = () => answer(ticks.filter((one) => one.checked).map((one) => one.value));
      return tick;
    });
    return (values) => {
      const chosen = new Set(values);
      for (const tick of ticks) tick.checked = chosen.has(tick.value);
      summary.textContent = values.length > 3 ? `${values.length} chosen` : values.join(", ") || "none";
    };
  },

  check(box, control, answer, offers) {
    const tick = input(box, "checkbox", { disabled: !offers(true) || !offers(false) });
    box.prepend(tick);
    tick.onchange = () => answer(tick.checked);
    return (value) => (tick.checked = value);
  },

  number(box, control, answer, offers) {
    const field = input(box, "number", { step: "any", ariaLabel: control.name, disabled: !offers(undefined) });
    field.onchange = () => Number.isFinite(field.valueAsNumber) && answer(field.valueAsNumber);
    return (value) => (field.value = value);
  },

  slider(box, control, answer, offers) {
    const [min, max, step] = control.limits;
    const slider = input(box, "range", { min, max, step, ariaLabel: `${control.name} slider`, disabled: !offers(undefined) });
    const showNumber = BUILDERS.number(box, control, answer, offers);
    slider.oninput = () => showNumber(slider.value);
    slider.onchange = () => answer(slider.valueAsNumber);
    return (value) => showNumber((slider.value = value));
  },

  button(box, control, answer, offers) {
    box.replaceChildren();
    Object.assign(element(box, "button", "", control.label), { disabled: !offers(undefined), onclick: () => answer(null) });
    return () => {};
  },
};

class Controls {
  constructor(explorer, bar, corner) {
    this.explorer = explorer;
    this.bar = bar;
    this.menu = menu(corner, "Map options");
    this.built = new Map();
  }

  /** A control that has changed only in its value is kept, and with it the keyboard's focus. */
  show(tab, controls) {
    const built = new Map();
    for (const control of controls) {
      const key = JSON.stringify([tab, { ...control, value: null }]);
      built.set(key, { ...(this.built.get(key) ?? this.build(control)), control });
      built.get(key).update(control.value);
    }
    const focused = this.bar.getRootNode().activeElement?.closest?.(".st-control");
    for (const [key, { box }] of this.built) if (!built.has(key)) box.remove();
    for (const parent of [this.bar, this.menu.panel]) {
      const members = [...built.values()].filter(({ control }) => control.in_menu === (parent !== this.bar));
      members.forEach(({ box }, position) => {
        if (parent.children[position] !== box) parent.insertBefore(box, parent.children[position] ?? null);
      });
    }
    if (focused && !focused.isConnected) {
      const successor = [...built.values()].find(({ control }) => control.name === focused.dataset.name);
      successor?.box.querySelector("select, input, button")?.focus({ preventScroll: true });
    }
    this.menu.details.hidden = !this.menu.panel.children.length;
    this.built = built;
  }

  build(control) {
    const { explorer } = this;
    const tag = ["list", "check", "number"].includes(control.kind) ? "label" : "span";
    const box = element(document.createDocumentFragment(), tag, "st-control", control.label);
    box.dataset.name = control.name;
    const answer = (value) => explorer.answer(control.name, value);
    const offers = (value) => explorer.offers(control.name, value);
    return { box, update: BUILDERS[control.kind](box, control, answer, offers) };
  }
}

function addTable(explorer, parent, sent) {
  const table = element(element(parent, "div", "st-scroll"), "table", "st-table");
  if (sent.caption) element(table, "caption", "", sent.caption);
  const head = element(element(table, "thead"), "tr");
  sent.columns.forEach((name, column) => (element(head, "th", "", name).title = sent.hints[column] ?? ""));
  const body = element(table, "tbody");
  for (const row of sent.rows) {
    const line = element(body, "tr", `st-${row.look}`);
    line.title = row.hint;
    row.cells.forEach((text, column) => element(line, column ? "td" : "th", "", text));
    if (row.look === "heading") line.firstChild.colSpan = sent.columns.length;
    if (row.sets && explorer.offers(...row.sets)) {
      line.classList.add("st-clickable");
      line.onclick = () => explorer.answer(...row.sets);
    }
    if (row.place !== null) {
      line.onpointerenter = () => explorer.hover(row.place);
      line.onpointerleave = () => explorer.hover(-1);
    }
  }
}
