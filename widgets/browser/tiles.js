// The background map. Nothing here runs unless the user has asked for tiles, and the shapes are then in Web Mercator.

const EQUATOR = 2 * Math.PI * 6378137;
const TILE_PIXELS = 256;
const MOST_TILES = 300; // that are kept

class Tiles {
  constructor(sent, centre, onLoad) {
    this.address = sent.address;
    this.centre = centre;
    this.onLoad = onLoad;
    this.images = new Map();
  }

  /** The tile's image, if it has arrived. It is asked for only if `fetches`, which it is not during a gesture. */
  image(zoom, column, row, fetches) {
    const address = this.address.replace("{z}", zoom).replace("{x}", column).replace("{y}", row);
    if (fetches && !this.images.has(address)) {
      if (this.images.size >= MOST_TILES) this.images.delete(this.images.keys().next().value);
      this.images.set(address, Object.assign(new Image(), { onload: this.onLoad, src: address }));
    }
    const image = this.images.get(address);
    return image?.naturalWidth ? image : null;
  }

  draw(context, { k, dx, dy }, width, height, fetches) {
    const zoom = Math.max(0, Math.min(19, Math.round(Math.log2((k * EQUATOR) / TILE_PIXELS))));
    const count = 2 ** zoom;
    const side = (k * EQUATOR) / count;
    const left = dx - k * (this.centre[0] + EQUATOR / 2);
    const top = dy - k * (EQUATOR / 2 - this.centre[1]);
    for (let row = Math.max(0, Math.floor(-top / side)); row < count && top + row * side < height; row++) {
      for (let column = Math.max(0, Math.floor(-left / side)); column < count && left + column * side < width; column++) {
        const image = this.image(zoom, column, row, fetches);
        if (image) context.drawImage(image, left + column * side, top + row * side, side + 0.5, side + 0.5);
      }
    }
  }
}
