// The places of a map, as `geometry.py` sends them, and the search for a place near the pointer.

const ABSENT = 0;
const POLYGON = 1;
const POINT = 2;
const CELL = 3;

class Shapes {
  constructor(sent) {
    this.sent = sent;
    this.kinds = typed(Uint8Array, sent.kinds);
    this.xy = typed(Float32Array, sent.xy);
    this.rings = typed(Int32Array, sent.rings);
    this.firstRing = typed(Int32Array, sent.first_ring);
    this.ringCount = typed(Int32Array, sent.ring_count);
    this.outline = typed(Float32Array, sent.outline);
    this.extent = sent.extent;
    this.count = this.kinds.length;
    this.points = this.kinds.reduce((sum, kind) => sum + (kind === POINT), 0);
    this.boxes = new Float32Array(4 * this.count).fill(NaN); // left, bottom, right and top
    for (let place = 0; place < this.count; place++) {
      if (this.kinds[place] !== ABSENT) this.measure(place);
    }
  }

  measure(place) {
    const { xy, rings, boxes } = this;
    const first = this.firstRing[place];
    let left = Infinity;
    let bottom = Infinity;
    let right = -Infinity;
    let top = -Infinity;
    for (let vertex = rings[first]; vertex < rings[first + this.ringCount[place]]; vertex++) {
      left = Math.min(left, xy[2 * vertex]);
      right = Math.max(right, xy[2 * vertex]);
      bottom = Math.min(bottom, xy[2 * vertex + 1]);
      top = Math.max(top, xy[2 * vertex + 1]);
    }
    const half = this.kinds[place] === CELL ? 0.5 : 0;
    boxes[4 * place] = left - half * this.sent.cell[0];
    boxes[4 * place + 1] = bottom - half * this.sent.cell[1];
    boxes[4 * place + 2] = right + half * this.sent.cell[0];
    boxes[4 * place + 3] = top + half * this.sent.cell[1];
  }

  centre(place) {
    const { boxes } = this;
    return [(boxes[4 * place] + boxes[4 * place + 2]) / 2, (boxes[4 * place + 1] + boxes[4 * place + 3]) / 2];
  }

  boxHolds(place, x, y, reach) {
    const { boxes } = this;
    const isAcross = x >= boxes[4 * place] - reach && x <= boxes[4 * place + 2] + reach;
    return isAcross && y >= boxes[4 * place + 1] - reach && y <= boxes[4 * place + 3] + reach;
  }

  /** A point is inside a polygon if a ray from it crosses an odd number of edges. */
  contains(place, x, y) {
    if (this.kinds[place] === CELL) return this.boxHolds(place, x, y, 0);
    const { xy, rings } = this;
    const first = this.firstRing[place];
    let inside = false;
    for (let ring = first; ring < first + this.ringCount[place]; ring++) {
      for (let i = 2 * rings[ring]; i < 2 * rings[ring + 1] - 2; i += 2) {
        const [x0, y0, x1, y1] = xy.subarray(i, i + 4);
        if (y0 > y !== y1 > y && x < x0 + ((y - y0) * (x1 - x0)) / (y1 - y0)) inside = !inside;
      }
    }
    return inside;
  }

  /** The nearest point within reach, or else the area that holds (x, y), or else −1. */
  at(x, y, reach) {
    let point = -1;
    let area = -1;
    for (let place = 0; place < this.count; place++) {
      if (!this.boxHolds(place, x, y, reach)) continue;
      if (this.kinds[place] === POINT) {
        const distance = Math.hypot(x - this.boxes[4 * place], y - this.boxes[4 * place + 1]);
        if (distance <= reach) {
          point = place;
          reach = distance;
        }
      } else if (this.contains(place, x, y)) {
        area = place;
      }
    }
    return point >= 0 ? point : area;
  }

  /** The places whose centres lie in the box with these corners. */
  within([x0, y0], [x1, y1]) {
    const found = [];
    for (let place = 0; place < this.count; place++) {
      const [x, y] = this.centre(place);
      if ((x - x0) * (x - x1) <= 0 && (y - y0) * (y - y1) <= 0) found.push(place);
    }
    return found;
  }

  /** The nearest place to a position: in the direction (across, up) if that is given, and preferably straight ahead. */
  nearest([fromX, fromY], across = 0, up = 0) {
    let best = -1;
    let least = Infinity;
    for (let place = 0; place < this.count; place++) {
      const [x, y] = this.centre(place);
      const ahead = (x - fromX) * across + (y - fromY) * up;
      if ((across || up) && !(ahead > 0)) continue;
      const aside = Math.abs((x - fromX) * up - (y - fromY) * across);
      const cost = Math.hypot(x - fromX, y - fromY) + aside;
      if (cost < least) {
        best = place;
        least = cost;
      }
    }
    return best;
  }
}
