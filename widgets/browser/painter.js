// Paints the places of one pane. A position on the screen is (x · k + dx, dy − y · k), in CSS pixels.

const SMALLEST = 4; // shapes under this many pixels are drawn as boxes, or seams would wash them out

class Painter {
  constructor(explorer, context, transform, width, height, zoom) {
    Object.assign(this, { explorer, context, transform, width, height });
    this.shapes = explorer.map.shapes;
    const spacing = Math.sqrt((width * height) / (this.shapes.points || 1)) * zoom;
    this.radius = Math.max(0.7, Math.min(this.shapes.sent.cell[0] ? 3.5 : 6.5, 0.3 * spacing));
  }

  /** Make a place's shape the context's path. */
  trace(place) {
    const { context, shapes, radius } = this;
    const { k, dx, dy } = this.transform;
    const { xy, rings, boxes } = shapes;
    const x = boxes[4 * place] * k + dx;
    const y = dy - boxes[4 * place + 1] * k;
    context.beginPath();
    if (shapes.kinds[place] === CELL) {
      context.rect(x, y, shapes.sent.cell[0] * k, -shapes.sent.cell[1] * k);
    } else if (shapes.kinds[place] === POINT && !this.explorer.places.isNew[place]) {
      context.arc(x, y, radius, 0, 2 * Math.PI);
    } else if (shapes.kinds[place] === POINT) {
      for (const [u, v] of [[1, 0], [0, 1], [-1, 0], [0, -1]]) context.lineTo(x + 1.35 * radius * u, y + 1.35 * radius * v);
      context.closePath();
    } else {
      const first = shapes.firstRing[place];
      for (let ring = first; ring < first + shapes.ringCount[place]; ring++) {
        context.moveTo(xy[2 * rings[ring]] * k + dx, dy - xy[2 * rings[ring] + 1] * k);
        for (let i = rings[ring] + 1; i < rings[ring + 1]; i++) context.lineTo(xy[2 * i] * k + dx, dy - xy[2 * i + 1] * k);
        context.closePath();
      }
    }
  }

  outline(places, colour, width) {
    Object.assign(this.context, { strokeStyle: colour, lineWidth: width, lineJoin: "round" });
    for (const place of places) {
      this.trace(place);
      this.context.stroke();
    }
  }

  /** Set the pixels of the cells and of the smallest shapes, and return the areas and points that need a path. */
  fillBoxes(colouring) {
    const { context, shapes, explorer } = this;
    const { k, dx, dy } = this.transform;
    const { width: columns, height: rows } = context.canvas;
    const ratio = columns / this.width;
    const image = context.createImageData(columns, rows);
    const pixels = new Uint32Array(image.data.buffer);
    const packed = (opacity) =>
      colouring.palette.map((hex) => {
        const channels = [1, 3, 5].map((start) => parseInt(hex.slice(start, start + 2), 16));
        return new Uint32Array(Uint8Array.of(...channels, 255 * opacity).buffer)[0];
      });
    const full = packed(1);
    const faded = packed(FADED);
    const { boxes, kinds } = shapes;
    const large = { areas: [], points: [], cells: [] };
    for (let place = 0; place < shapes.count; place++) {
      const pad = kinds[place] === POINT ? this.radius : 0;
      const left = boxes[4 * place] * k + dx - pad;
      const right = boxes[4 * place + 2] * k + dx + pad;
      const top = dy - boxes[4 * place + 3] * k - pad;
      const bottom = dy - boxes[4 * place + 1] * k + pad;
      if (!(right >= 0 && left <= this.width && bottom >= 0 && top <= this.height)) continue;
      const isLarge = right - left >= SMALLEST || bottom - top >= SMALLEST;
      if (kinds[place] === CELL) {
        // Diagnostics concern the fit's sites, which a grey surface would only obscure.
        if (explorer.page.tab === "diagnostics" && explorer.places.isNew[place]) continue;
        if (isLarge) large.cells.push(place);
      } else if (isLarge || (pad && shapes.sent.cell[0])) {
        (pad ? large.points : large.areas).push(place);
        continue;
      }
      const colour = (explorer.isFaded(place) ? faded : full)[colouring.classes[place]];
      const from = Math.max(0, Math.floor(left * ratio));
      const to = Math.min(columns, Math.ceil(right * ratio));
      for (let row = Math.max(0, Math.floor(top * ratio)); row < Math.min(rows, bottom * ratio); row++) {
        pixels.fill(colour, row * columns + from, row * columns + to);
      }
    }
    context.putImageData(image, 0, 0);
    return large;
  }

  paint(colouring) {
    const { context, explorer } = this;
    const { areas, points, cells } = this.fillBoxes(colouring);
    const isMarked = (place) => explorer.places.isMarked(place);
    const order = [...areas, ...points.filter((place) => !isMarked(place)), ...points.filter(isMarked)];
    for (const place of order) {
      this.trace(place);
      context.globalAlpha = explorer.isFaded(place) ? FADED : 1;
      context.fillStyle = colouring.colour(place);
      context.fill("evenodd");
      if (order.length > 20000) continue;
      context.strokeStyle = order.length < 1000 ? "rgba(128,128,128,0.7)" : context.fillStyle;
      context.lineWidth = 0.6;
      context.stroke();
    }
    context.globalAlpha = 1;
    const marked = [...cells, ...order].filter(isMarked);
    if (marked.length <= 500 && areas.length) this.outline(marked, explorer.paper, 3.5);
    this.outline(marked, explorer.ink, marked.length > 500 ? 0.4 : points.length || cells.length ? 1 : 2);
    if (explorer.page.shows_outline) this.paintOutlineLayer();
    const colours = explorer.page.swapped ? [SELECTED, OUTLINED] : [OUTLINED, SELECTED];
    const isLarge = new Set([...cells, ...order]);
    [explorer.page.outlined, explorer.selection].forEach((places, which) => {
      const isFew = places.length <= 300;
      const shown = isFew || explorer.page.selects !== "brush" ? places : places.filter((place) => isLarge.has(place));
      this.outline(shown, colours[which], isFew ? 3.5 - which : 0.6);
    });
  }

  paintOutlineLayer() {
    const { context } = this;
    const { outline } = this.shapes;
    const { k, dx, dy } = this.transform;
    context.beginPath();
    for (let i = 0; i < outline.length; i += 2) {
      const startsLine = i === 0 || Number.isNaN(outline[i - 2]);
      context[startsLine ? "moveTo" : "lineTo"](outline[i] * k + dx, dy - outline[i + 1] * k);
    }
    Object.assign(context, { strokeStyle: this.explorer.paper, lineWidth: 2.2, lineJoin: "round" }).stroke();
    context.setLineDash([5, 3]);
    Object.assign(context, { strokeStyle: this.explorer.ink, lineWidth: 1.3 }).stroke();
    context.setLineDash([]);
  }
}
