// Connects the controls, the answers, the pinned scenarios and the download.

const data = JSON.parse(document.getElementById("data").textContent);
const answer = answerer(data);
const byId = (id) => document.getElementById(id);
const controls = data.controls.map((each, j) => controlView(each, data.start[j], `control-${j}`, update));
const pinned = [];
let pins = 0; // so far, which numbers the next
let current;

function update() {
  const states = controls.map((control) => control.read());
  const faults = states.flatMap((state) => state.fault ?? []);
  const answers = faults.length ? null : answer(states.map((state) => state.step));
  current = { name: "Now", values: states.map((state) => state.value), answers };

  const reason = faults.join(" ") || "No design like this one was simulated.";
  byId("outside").textContent = answers ? "" : `Outside the trained range. ${reason}`;
  byId("pin").disabled = !answers;
  const scenarios = [current, ...pinned];
  byId("outputs").replaceChildren(
    ...data.outputs.map((output, k) => outputView(output, k, scenarios, data.level)));
  byId("summary").textContent = answers
    ? data.outputs.slice(0, 3)
      .map(({ name }, k) => `${name} ${numberText(answers[k].value, answers[k])}`).join(" · ")
    : "Outside the trained range";
  byId("scenarios").replaceChildren(...scenarioRows(data, scenarios));
}

function pin() {
  const scenario = { ...current, name: `Scenario ${++pins}` };
  const name = element("input", { value: scenario.name, ariaLabel: `Name of ${scenario.name}` });
  const remove = element("button", { ariaLabel: `Remove ${scenario.name}` }, "Remove");
  const heading = element("th", { scope: "col" }, name, remove);
  name.addEventListener("input", () => {
    scenario.name = name.value;
    update();
  });
  remove.addEventListener("click", () => {
    pinned.splice(pinned.indexOf(scenario), 1);
    heading.remove();
    update();
    byId("download").focus();
  });
  pinned.push(scenario);
  byId("names").append(heading);
  update();
}

function reset() {
  controls.forEach((control, j) => control.set(data.start[j]));
  update();
}

function download() {
  const columns = data.outputs.flatMap(({ name, shares }) => [
    name, `${name} low`, `${name} high`, ...shares.map((share) => `${name} q${share}`),
  ]);
  const rows = [current, ...pinned].map(({ name, values, answers }) => [
    name,
    ...values,
    ...(answers?.flatMap((a) => [a.value, a.low, a.high, ...a.quantiles]) ?? columns.map(() => NaN)),
  ]);
  const header = ["scenario", ...data.controls.map(({ name }) => name), ...columns];
  // The byte order mark tells Excel that this is UTF-8.
  const file = new Blob(["\ufeff", csvText([header, ...rows])], { type: "text/csv" });
  element("a", { href: URL.createObjectURL(file), download: "scenarios.csv" }).click();
}

byId("controls").append(...controls.map((control) => control.node));
byId("key").hidden = !data.outputs.some(({ shares }) => shares.length);
byId("pin").addEventListener("click", pin);
byId("reset").addEventListener("click", reset);
byId("download").addEventListener("click", download);
update();
