// The report's controls. drawing.js comes before it.
const networks = JSON.parse(byId("networks").textContent);
const [canvas, slider, which, tip, coordinate] = ["drawing", "slider", "which", "tip", "coordinate"].map(byId);
let timer = null;

// By frame and node. A run that lacks the chosen coordinate shows its first.
const valuesOf = (network) => network.values[coordinate.value] ?? Object.values(network.values)[0];

function draw() {
  const network = networks[which.value];
  const frame = Number(slider.value);
  const values = valuesOf(network)[frame];
  const links = network.links[network.links.length > 1 ? frame : 0];
  const range = byId("rescale").checked ? values : valuesOf(network)[0];
  const [low, high] = [Math.min(...range), Math.max(...range)];
  const shares = values.map((value) => (high > low ? (value - low) / (high - low) : 0.5));
  const down = drawNetwork(canvas, { ...network, links }, shares);
  const noun = links.length === 2 ? "link" : "links";
  byId("round").textContent = `round ${count(network.rounds[frame])} · ${count(links.length / 2)} ${noun}`;
  if (down.length) byId("round").textContent += `, ${count(down.length / 2)} down (dotted)`;
  byId("low").textContent = Number(low.toPrecision(8));
  byId("high").textContent = Number(high.toPrecision(8));
}

function choose() {
  slider.max = networks[which.value].rounds.length - 1;
  draw();
}

function togglePlay() {
  if (timer) clearInterval(timer);
  else if (slider.value === slider.max) slider.value = 0;
  timer = timer ? null : setInterval(() => {
    slider.value = Number(slider.value) + 1;
    draw();
    if (slider.value === slider.max) togglePlay();
  }, 70);
  byId("play").textContent = timer ? "Pause" : "Play";
}

function chooseCoordinate() {
  for (const figure of document.querySelectorAll("[data-coordinate]")) {
    figure.hidden = figure.dataset.coordinate !== coordinate.value;
  }
  if (networks.length) choose();
}

byId("chooser").hidden = coordinate.length < 2;
coordinate.onchange = chooseCoordinate;
if (networks.length) {
  networks.forEach((network, index) => which.add(new Option(network.label, index)));
  which.hidden = networks.length === 1;
  byId("scale").style.background = COLOUR_SCALE;
  which.onchange = choose;
  slider.oninput = byId("rescale").onchange = window.onresize = draw;
  byId("play").onclick = togglePlay;
  addTip(canvas, tip, (node) => {
    const network = networks[which.value];
    return `${network.names[node]}: ${valuesOf(network)[slider.value][node]}`;
  });
} else {
  byId("network").textContent = "The network has too many nodes to draw.";
}
chooseCoordinate();
