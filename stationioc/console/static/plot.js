// A canvas with axes. uPlot lays it out and follows the pointer. The curves are drawn here, as each has its own times.

import { number } from "./dom.js";
import { GAP, INVALID } from "./trace.js";

const FONT = "12px system-ui, sans-serif";
const [ABOVE, BELOW] = [22, 44];
const LIMITS = { hihi: "--major", high: "--minor", low: "--minor", lolo: "--major" };
const TINTS = { [GAP]: "--faint", [INVALID]: "--invalid" };
const ink = (name) => getComputedStyle(document.documentElement).getPropertyValue(name);
const ruler = document.createElement("canvas").getContext("2d");
ruler.font = FONT;

export const plotHeight = (height) => height - ABOVE - BELOW;

const axisWidth = ({ ticks, title }) => Math.ceil(Math.max(...[title.slice(0, 10), ...ticks.map(([, label]) => label)].map((text) => ruler.measureText(text).width)) / 8) * 8 + 12;

// Gives a function that draws a frame: { from, to, end, ticks(from, to, pixels), axes }. Nothing is drawn past `end`.
export function plotter(area, height, { onSelect, onCursor, sync }, signal) {
  let plot, frame;
  const make = () => {
    const common = { font: FONT, ticks: { show: false }, gap: 4 };
    const grid = { stroke: () => ink("--line"), width: 1 };
    const exact = { range: (_, low, high) => [low, high] };
    let across;
    return new uPlot({
      width: area.clientWidth,
      height,
      padding: [ABOVE, frame.axes.length > 1 ? 0 : 30, 0, 0],
      legend: { show: false },
      cursor: { y: false, points: { show: false }, drag: { x: true, y: false, setScale: false }, sync: { key: sync, scales: ["x", null], filters: { pub: (type) => type.startsWith("mouse") && !/down|up/.test(type) } }, bind: { dblclick: () => null } },
      scales: { x: { time: false, ...exact }, ...Object.fromEntries(frame.axes.map((_, at) => [`y${at}`, exact])) },
      series: [{}, ...frame.axes.map((_, at) => ({ scale: `y${at}`, paths: () => null, points: { show: false } }))],
      axes: [
        { ...common, grid, stroke: () => ink("--faint"), size: BELOW, space: 1, incrs: [1e300], splits: ({ bbox }) => (across = frame.ticks(frame.from, frame.to, bbox.width / devicePixelRatio)).map(([at]) => at), values: () => across.map(([, label]) => label) },
        ...frame.axes.map((_, at) => ({
          ...common,
          scale: `y${at}`,
          side: at % 2 ? 1 : 3,
          grid: at ? { show: false } : grid,
          stroke: () => ink(frame.axes[at].color),
          size: () => axisWidth(frame.axes[at]),
          splits: () => frame.axes[at].ticks.map(([place]) => place),
          values: () => frame.axes[at].ticks.map(([, label]) => label),
          space: 1,
          incrs: [1e301],
        })),
      ],
      hooks: {
        draw: [(self) => paint(self, frame)],
        setSelect: [(self) => {
          const { left, width } = self.select;
          self.setSelect({ width: 0 }, false);
          if (width > 5) onSelect(self.posToVal(left, "x"), self.posToVal(left + width, "x"));
        }],
        setCursor: [(self) => onCursor(self.cursor.left < 0 ? null : self.posToVal(self.cursor.left, "x"))],
      },
    }, corners(), area);
  };
  const corners = () => [[frame.from, frame.to], ...frame.axes.map(({ low, high }) => [low, high])];
  const draw = (next) => {
    if (!area.clientWidth || plot?.select.width > 5) return;
    frame = next;
    if (plot?.series.length === frame.axes.length + 1) {
      if (plot.width !== area.clientWidth) plot.setSize({ width: area.clientWidth, height });
      return plot.setData(corners());
    }
    plot?.destroy();
    plot = make();
  };
  signal.addEventListener("abort", () => plot?.destroy());
  return draw;
}

function paint({ ctx, bbox: box }, { from, to, end, axes }) {
  const unit = devicePixelRatio;
  const inside = (value, low, high) => Math.min(Math.max(value, low), high);
  const x = (time) => box.left + inside((time - from) / (to - from), -0.01, 1.01) * box.width;
  const taken = [0, 0];
  ctx.save();
  ctx.font = `${11 * unit}px system-ui, sans-serif`;
  ctx.textBaseline = "bottom";
  axes.forEach((axis, at) => {
    const right = at % 2;
    ctx.fillStyle = ink(axis.color);
    ctx.textAlign = right ? "left" : "right";
    ctx.fillText(axis.title, right ? box.left + box.width + (taken[1] + 4) * unit : box.left - (taken[0] + 4) * unit, box.top - 8 * unit, (axisWidth(axis) - 4) * unit);
    taken[right] += axisWidth(axis);
  });
  ctx.beginPath();
  ctx.rect(box.left, box.top, box.width, box.height);
  ctx.clip();
  const drawn = axes.flatMap((axis) => axis.curves.map((curve) => {
    const y = (value) => box.top + inside((axis.high - axis.place(value)) / (axis.high - axis.low), -10, 11) * box.height;
    return { ...curve, x, y, end: curve.end ?? end, axis };
  }));
  drawn.forEach((curve, lane) => paintAmiss(ctx, box, curve, lane, drawn.length));
  const labels = [];
  for (const curve of drawn) paintLimits(ctx, box, curve, labels, drawn.length > 1);
  for (const curve of drawn) paintCurve(ctx, box, curve);
  ctx.restore();
}

// A tint over the whole height, and under it a bar that says whose it is.
function paintAmiss(ctx, box, { rows, x, end, color }, lane, lanes) {
  const unit = devicePixelRatio;
  for (let at = 0; at < rows.length; at++) {
    const [start, , , , amiss] = rows[at];
    if (!amiss) continue;
    while (rows[at + 1]?.[4] === amiss) at++;
    const width = Math.max(x(rows[at + 1]?.[0] ?? end) - x(start), 2 * unit);
    ctx.globalAlpha = 0.22 / Math.sqrt(lanes);
    ctx.fillStyle = ink(TINTS[amiss]);
    ctx.fillRect(x(start), box.top, width, box.height);
    ctx.globalAlpha = 1;
    ctx.fillStyle = ink(color);
    ctx.fillRect(x(start), box.top + box.height - (lane + 1) * 3 * unit, width, 3 * unit);
  }
}

// A limit that is out of sight is named at the edge, if it is the nearest there.
function paintLimits(ctx, box, { about, y, color, axis, isArray }, labels, isShared) {
  const unit = devicePixelRatio;
  const given = Object.keys(LIMITS).filter((key) => typeof about[key] === "number" && !Number.isNaN(y(about[key])));
  if (axis.states || isArray || given.every((key) => about[key] === 0) && given.length === 4) return;
  const nearest = [given.findLast((key) => y(about[key]) < box.top), given.find((key) => y(about[key]) > box.top + box.height)];
  for (const key of given) {
    const level = y(about[key]);
    const side = level < box.top ? "▲ " : level > box.top + box.height ? "▼ " : "";
    if (side && !nearest.includes(key)) continue;
    ctx.strokeStyle = ink(LIMITS[key]);
    ctx.fillStyle = isShared ? ink(color) : ctx.strokeStyle;
    ctx.lineWidth = unit;
    ctx.setLineDash([6 * unit, 4 * unit]);
    if (!side) ctx.stroke(new Path2D(`M${box.left} ${Math.round(level) + 0.5}h${box.width}`));
    const text = `${side}${key.toUpperCase()} ${number(about[key])}`;
    const base = Math.min(Math.max(level - unit, box.top + 14 * unit), box.top + box.height - 2 * unit);
    const left = Math.max(box.left + 4 * unit, ...labels.filter((other) => Math.abs(other.base - base) < 13 * unit).map((other) => other.right));
    ctx.textAlign = "left";
    ctx.fillText(text, left, base);
    labels.push({ base, right: left + ctx.measureText(text).width + 10 * unit });
  }
}

// Each value holds until the next row, so the line goes in steps.
function paintCurve(ctx, box, { rows, x, y, end, color, dashed }) {
  const [line, band] = [new Path2D(), new Path2D()];
  let joined = false;
  rows.forEach(([time, value, least, most], at) => {
    const [left, right] = [x(time), x(rows[at + 1]?.[0] ?? Math.max(end, time))];
    const level = value === null ? NaN : y(value);
    if (least !== null && most !== null && !Number.isNaN(y(most))) band.rect(left, y(most), right - left, (Number.isNaN(y(least)) ? box.top + box.height : y(least)) - y(most));
    if (!Number.isNaN(level)) {
      line[joined ? "lineTo" : "moveTo"](left, level);
      line.lineTo(joined ? right : Math.max(right, left + devicePixelRatio), level);
    }
    joined = !Number.isNaN(level);
  });
  ctx.fillStyle = ctx.strokeStyle = ink(color);
  ctx.globalAlpha = 0.22;
  ctx.fill(band);
  ctx.globalAlpha = 1;
  ctx.lineWidth = 1.5 * devicePixelRatio;
  ctx.lineJoin = "round";
  ctx.setLineDash(dashed ? [3 * devicePixelRatio, 3 * devicePixelRatio] : []);
  ctx.stroke(line);
}
