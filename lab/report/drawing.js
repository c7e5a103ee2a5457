"use strict";
// Draws a network, for the report and the dashboard. Names reach a page only through textContent and fillText.
const byId = (id) => document.getElementById(id);
const count = (number) => number.toLocaleString("en");
const VIRIDIS = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];
const COLOUR_SCALE = `linear-gradient(to right, ${VIRIDIS.map((c) => `rgb(${c})`)})`;
let points = []; // where the nodes were last drawn

function clear(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  return [pen, width, height];
}

function colour(share) {
  const at = Math.min(Math.max(share, 0), 1) * (VIRIDIS.length - 1);
  const i = Math.min(Math.floor(at), VIRIDIS.length - 2);
  return `rgb(${VIRIDIS[i].map((c, k) => Math.round(c + (VIRIDIS[i + 1][k] - c) * (at - i)))})`;
}

function fit(places, width, height) {
  const [wide, tall] = [0, 1].map((k) => Math.max(...places.map((place) => place[k])));
  const scaleY = (height - 64) / Math.max(tall, 0.3);
  const scaleX = Math.min((width - 90) / (wide || 1), scaleY * (wide > 1.15 * tall ? 1.6 : 1));
  return places.map(([x, y]) => [
    width / 2 + (x - wide / 2) * scaleX,
    height / 2 + (y - tall / 2) * scaleY,
  ]);
}

function downLinks(ever, links) {
  const key = (list, i) => Math.min(list[i], list[i + 1]) * points.length + Math.max(list[i], list[i + 1]);
  const up = new Set(links.map((_, i) => key(links, i - (i % 2))));
  return ever.filter((_, i) => !up.has(key(ever, i - (i % 2))));
}

function drawLinks(pen, links, radius, directed, isDown) {
  const strength = Math.max(0.06, Math.min(0.55, (isDown ? 250 : 2500) / links.length));
  pen.strokeStyle = `rgba(${isDown ? "197, 90, 17" : "91, 102, 117"}, ${strength})`;
  pen.setLineDash(isDown ? [2, 4] : []);
  pen.beginPath();
  for (let i = 0; i < links.length; i += 2) {
    const [[ax, ay], [bx, by]] = [points[links[i]], points[links[i + 1]]];
    pen.moveTo(ax, ay);
    pen.lineTo(bx, by);
    const angle = Math.atan2(ay - by, ax - bx);
    const [x, y] = [bx + radius * Math.cos(angle), by + radius * Math.sin(angle)];
    for (const turn of directed ? [-0.35, 0.35] : []) {
      pen.moveTo(x, y);
      pen.lineTo(x + 8 * Math.cos(angle + turn), y + 8 * Math.sin(angle + turn));
    }
  }
  pen.stroke();
}

// Links are flat lists of their ends, and a node's share is its place on the colour scale.
// Returns the links that have been up at some time, and are now down.
function drawNetwork(canvas, { names, places, links, ever, directed }, shares) {
  const [pen, width, height] = clear(canvas);
  points = fit(places, width, height);
  const radius = Math.max(2.5, Math.min(15, 78 / Math.sqrt(points.length)));
  const down = downLinks(ever, links);
  drawLinks(pen, down, radius, false, true);
  drawLinks(pen, links, radius, directed, false);
  Object.assign(pen, { font: "11px system-ui, sans-serif", textAlign: "center", textBaseline: "middle" });
  points.forEach(([x, y], node) => {
    const share = shares[node];
    pen.fillStyle = colour(share);
    pen.beginPath();
    pen.arc(x, y, radius, 0, 2 * Math.PI);
    pen.fill();
    const name = names[node];
    const inside = name.length <= 2;
    pen.fillStyle = inside && share < 0.65 ? "#fff" : "#1c2530";
    if (radius >= (inside ? 9 : 13)) pen.fillText(name.slice(0, 18), x, inside ? y : y + radius + 8);
  });
  return down;
}

function addTip(canvas, tip, describe) {
  canvas.onmouseleave = () => { tip.hidden = true; };
  canvas.onmousemove = ({ offsetX, offsetY }) => {
    const distances = points.map(([x, y]) => Math.hypot(x - offsetX, y - offsetY));
    const node = distances.indexOf(Math.min(...distances));
    tip.hidden = !(distances[node] <= 16);
    if (!tip.hidden) tip.textContent = describe(node);
    Object.assign(tip.style, { left: `${offsetX + 12}px`, top: `${offsetY - 28}px` });
  };
}

