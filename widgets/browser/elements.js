// Small helpers that the other scripts share. Users' text always goes in as text.

const SELECTED = "#ff2d95";
const OUTLINED = "#00a878";
const ACCENT = "#2f8be6";
const FADED = 0.22; // the opacity of what a brush leaves out

/** The numbers in a buffer that Python sent. */
function typed(Type, view) {
  if (!view) return null;
  if (view instanceof ArrayBuffer) return new Type(view);
  return new Type(view.buffer.slice(view.byteOffset, view.byteOffset + view.byteLength));
}

function element(parent, tag, className, text) {
  const child = parent.appendChild(document.createElement(tag));
  if (className) child.className = className;
  if (text !== undefined) child.textContent = text;
  return child;
}

function number(value, digits = 5) {
  const options = Math.abs(value) >= 10 ** digits ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: digits };
  const isExtreme = value !== 0 && (Math.abs(value) < 1e-5 || Math.abs(value) >= 1e12);
  const text = isExtreme ? value.toExponential(2) : (value + 0).toLocaleString("en", options);
  return text.replace(/^-/, "−");
}

/** The greatest of 1, 2, 5, 10, 20, … that does not exceed a length. */
function roundBelow(length) {
  const power = 10 ** Math.floor(Math.log10(length));
  return power * [5, 2, 1].find((step) => step * power <= length * (1 + 1e-9));
}

/** Give a canvas a size in CSS pixels, and return a cleared context that draws in those. */
function sized(canvas, width, height) {
  const ratio = window.devicePixelRatio || 1;
  canvas.width = Math.round(width * ratio);
  canvas.height = Math.round(height * ratio);
  const context = canvas.getContext("2d");
  context.scale(ratio, ratio);
  return context;
}

/** Count a canvas's drawings, so that tests and benchmarks can wait for the next. */
function countDrawing(canvas) {
  canvas.dataset.drawn = Number(canvas.dataset.drawn || 0) + 1;
}

/** A pane's values with their classes and colours. The class after the last is that of a missing value. */
class Colouring {
  constructor(sent) {
    this.sent = sent;
    this.values = typed(Float32Array, sent.values);
    this.palette = [...sent.palette, sent.missing];
    const edges = typed(Float32Array, sent.edges);
    const missing = sent.palette.length;
    this.classes = new Uint8Array(this.values.length);
    for (let place = 0; place < this.values.length; place++) {
      const value = this.values[place];
      let low = 0;
      let high = missing - 1;
      while (low < high) {
        const middle = (low + high) >> 1;
        if (value > edges[middle + 1]) low = middle + 1;
        else high = middle;
      }
      this.classes[place] = Number.isNaN(value) ? missing : low;
    }
    this.hasMissing = this.classes.includes(missing);
  }

  colour(place) {
    return this.palette[this.classes[place]];
  }

  text(place) {
    const value = this.values[place];
    if (Number.isNaN(value)) return this.sent.blank;
    return this.sent.categories ? this.sent.labels[value] : number(value);
  }
}
