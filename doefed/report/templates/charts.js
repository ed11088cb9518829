// Draws every chart, ties each explorer to its controls, and saves figures as SVG.

const { charts, explorers, colours } = JSON.parse(document.getElementById("data").textContent);
const { BLUE, ORANGE, RED, INK, GREY } = colours;
const CONFIG = { responsive: true, displaylogo: false, modeBarButtons: [["zoom2d", "pan2d", "resetScale2d"]] };
const SVG_WIDTH = 640;

const element = (id) => document.getElementById(id);
const bytes = (base64) => Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0));

function draw(name, traces = charts[name].traces, changes = {}) {
  return Plotly.react(element(`chart-${name}`), traces, { ...structuredClone(charts[name].layout), ...changes }, CONFIG);
}

// A view takes an explorer's data and returns a function that draws one choice at one step and describes it.
function explore(name, view) {
  const [choice, step, time, readout] = ["choice", "step", "time", "readout"].map((part) => element(`${name}-${part}`));
  const show = view(explorers[name], (position) => {
    step.value = position;
    update();
  });
  function update() {
    time.textContent = explorers[name].times[step.valueAsNumber];
    step.setAttribute("aria-valuetext", time.textContent);
    readout.textContent = show(choice.selectedIndex, step.valueAsNumber);
  }
  choice.addEventListener("change", update);
  step.addEventListener("input", update);
  update();
}

function svgUrl(name) {
  const height = charts[name].layout.height;
  return Plotly.toImage(element(`chart-${name}`), { format: "svg", width: Math.max(SVG_WIDTH, 1.6 * height), height });
}

async function save(name) {
  Object.assign(document.createElement("a"), { href: await svgUrl(name), download: `${name}.svg` }).click();
}

// For `doefed report --svg`, which reads the page back from a headless browser.
async function exportAll() {
  const lines = [];
  for (const name in charts) lines.push(`${name} ${await svgUrl(name)}`);
  document.body.textContent = `\n${lines.join("\n")}\n`;
  document.documentElement.className = "exported";
}

async function start(views) {
  for (const button of document.querySelectorAll("[data-saves]")) button.onclick = () => save(button.dataset.saves);
  for (const name in charts) {
    if (!charts[name].traces.length) continue;
    await draw(name);
    await new Promise((resume) => setTimeout(resume)); // lets the reader scroll meanwhile
  }
  for (const name in explorers) explore(name, views[name]);
  document.body.dataset.drawn = "all";
  if (location.hash === "#export") await exportAll();
}
