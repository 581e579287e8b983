// Drawing a frame in grey levels, with row 0 at the bottom and saturated pixels in red.

const SHADES = 4096;
const SAMPLES = 4001;
const greys = (stretch) =>
  new Uint32Array(SHADES).map((_, shade) => 0xff000000 + 0x010101 * Math.round(255 * stretch(shade / (SHADES - 1))));
const GREYS = {
  linear: greys((x) => x),
  root: greys(Math.sqrt),
  log: greys((x) => Math.log1p(999 * x) / Math.log(1000)),
};
const RED = 0xff3333ff; // A canvas pixel's bytes are red, green, blue and opacity, from the lowest up.

// Return the readings that are shown as black and as white, for one of the choices of the "range" menu.
export function limitsOf(frame, range) {
  const { pixels, peak, saturation_level } = frame;
  if (range === "full") return [0, saturation_level ?? peak];
  if (range === "extremes") return [pixels.reduce((least, value) => (value < least ? value : least), peak), peak];
  // The number of samples is prime, so that they do not keep landing on the same few columns.
  const sample = new pixels.constructor(Math.min(SAMPLES, pixels.length));
  for (let k = 0; k < sample.length; k++) sample[k] = pixels[Math.floor((k * pixels.length) / sample.length)] || 0;
  sample.sort();
  return [0.005, 0.995].map((share) => Math.min(sample[Math.round(share * (sample.length - 1))], peak));
}

// Add one row of a frame to the sums of its columns.
function addRow(sums, pixels, start) {
  for (let column = 0; column < sums.length; column++) sums[column] += pixels[start + column];
}

// Turn the sums over `count` rows into one line of grey levels, each the mean of `wide` columns.
function shadeLine(line, sums, count, wide, black, scale, palette) {
  for (let x = 0, column = 0; x < line.length; x++) {
    const columns = Math.min(wide, sums.length - column);
    let sum = 0;
    for (const end = column + columns; column < end; column++) sum += sums[column];
    line[x] = palette[Math.max(0, Math.min(SHADES - 1, (sum / (count * columns) - black) * scale)) | 0];
  }
}

function markSaturated(line, pixels, start, columns, wide, saturation) {
  for (let column = 0; column < columns; column++) {
    if (pixels[start + column] >= saturation) line[Math.floor(column / wide)] = RED;
  }
}

// Draw a frame that is shown `width` × `height` screen pixels large. Where several of its pixels fall on one of those,
// their mean is shown, or red if any of them is saturated.
export function paint(canvas, frame, [black, white], stretch, width, height) {
  const { pixels, shape: [rows, columns] } = frame;
  const [tall, wide] = [Math.ceil(rows / height), Math.ceil(columns / width)];
  const [down, across] = [Math.ceil(rows / tall), Math.ceil(columns / wide)];
  const saturation = Math.min(frame.saturation_level ?? Infinity, frame.peak);
  const image = new ImageData(across, down);
  const sums = new Float64Array(columns);
  for (let y = 0; y < down; y++) {
    const line = new Uint32Array(image.data.buffer, 4 * across * (down - 1 - y), across);
    const first = y * tall;
    const end = Math.min(first + tall, rows);
    sums.fill(0);
    for (let row = first; row < end; row++) addRow(sums, pixels, row * columns);
    shadeLine(line, sums, end - first, wide, black, (SHADES - 1) / (white - black || 1), GREYS[stretch]);
    if (!frame.saturated_share) continue;
    for (let row = first; row < end; row++) markSaturated(line, pixels, row * columns, columns, wide, saturation);
  }
  if (canvas.width !== across || canvas.height !== down) Object.assign(canvas, { width: across, height: down });
  canvas.getContext("2d").putImageData(image, 0, 0);
}
