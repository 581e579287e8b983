// Drawing a frame in grey levels, with row 0 at the bottom and saturated pixels in red.

const STRETCHES = { linear: (x) => x, root: Math.sqrt, log: (x) => Math.log1p(999 * x) / Math.log(1000) };
const SHADES = 4096;
const SAMPLES = 10000;
const RED = 0xff3333ff; // A canvas pixel's bytes are red, green, blue and opacity, from the lowest up.

// Return the readings that are shown as black and as white, for one of the choices of the "range" menu.
export function limitsOf(frame, range) {
  const { pixels, peak, saturation_level } = frame;
  if (range === "full") return [0, saturation_level ?? peak];
  if (range === "extremes") return [pixels.reduce((least, value) => (value < least ? value : least), peak), peak];
  // A fractional stride does not keep landing on the same few columns.
  const count = Math.min(SAMPLES, pixels.length);
  const sample = Float64Array.from({ length: count }, (_, k) => pixels[Math.floor((k * pixels.length) / count)]);
  const sorted = sample.filter(Number.isFinite).sort();
  return [0.005, 0.995].map((share) => sorted[Math.round(share * (sorted.length - 1))] ?? 0);
}

// Draw a frame that is shown `width` × `height` screen pixels large. Where several of its pixels fall on one of those,
// their mean is shown, or red if any of them is saturated.
export function paint(canvas, frame, [black, white], stretch, width, height) {
  const { pixels, shape: [rows, columns] } = frame;
  const [tall, wide] = [Math.ceil(rows / height), Math.ceil(columns / width)];
  const [down, across] = [Math.ceil(rows / tall), Math.ceil(columns / wide)];
  const saturation = frame.saturated_share ? Math.min(frame.saturation_level ?? Infinity, frame.peak) : Infinity;
  const greys = new Uint32Array(SHADES).map(
    (_, shade) => 0xff000000 + 0x010101 * Math.round(255 * STRETCHES[stretch](shade / (SHADES - 1))),
  );
  const scale = (SHADES - 1) / (white - black || 1);
  const image = new ImageData(across, down);
  const colours = new Uint32Array(image.data.buffer);
  for (let y = 0; y < down; y++) {
    const endRow = Math.min((y + 1) * tall, rows);
    for (let x = 0; x < across; x++) {
      const endColumn = Math.min((x + 1) * wide, columns);
      let sum = 0, count = 0, isSaturated = false;
      for (let row = y * tall; row < endRow; row++) {
        for (let column = x * wide; column < endColumn; column++, count++) {
          const value = pixels[row * columns + column];
          sum += value;
          if (value >= saturation) isSaturated = true;
        }
      }
      const shade = Math.max(0, Math.min(SHADES - 1, (sum / count - black) * scale)) | 0;
      colours[(down - 1 - y) * across + x] = isSaturated ? RED : greys[shade];
    }
  }
  if (canvas.width !== across || canvas.height !== down) Object.assign(canvas, { width: across, height: down });
  canvas.getContext("2d").putImageData(image, 0, 0);
}
