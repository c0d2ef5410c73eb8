// The parts of the page. Text only ever enters as text nodes and attribute values.
// A "scenario" is {name, values, answers}; its answers are null if it is outside.

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// A control's element, with a way to read it. "changed" is called at each change.
function controlView({ name, values }, start, id, changed) {
  const label = element("label", { htmlFor: id }, name);
  if (typeof values[0] === "string") {
    const list = element("select", { id }, ...values.map((v) => element("option", {}, v)));
    list.selectedIndex = start;
    list.addEventListener("change", changed);
    return {
      node: element("div", { className: "control" }, label, list),
      read: () => ({ step: list.selectedIndex, value: values[list.selectedIndex] }),
      set: (step) => { list.selectedIndex = step; },
    };
  }
  const [least, most] = [values[0], values.at(-1)];
  const slider = element("input", { id, type: "range", min: 0, max: values.length - 1 });
  const box = element("input", { type: "text", inputMode: "decimal", ariaLabel: `${name}, typed` });
  let beyond = null; // what was typed, if it is no number within the slider's range
  const set = (step) => {
    beyond = null;
    slider.value = step;
    box.value = slider.ariaValueText = String(values[step]);
    box.ariaInvalid = "false";
  };
  slider.addEventListener("input", () => { set(Number(slider.value)); changed(); });
  box.addEventListener("change", () => {
    const typed = box.value.trim() === "" ? NaN : Number(box.value);
    if (typed >= least && typed <= most) {
      const gaps = values.map((value) => Math.abs(value - typed));
      set(gaps.indexOf(Math.min(...gaps)));
    } else {
      beyond = Number.isNaN(typed) ? box.value : typed;
      box.ariaInvalid = "true";
    }
    changed();
  });
  set(start);
  const ends = element("small", {}, element("span", {}, least), element("span", {}, most));
  return {
    node: element("div", { className: "control" }, label, box, slider, ends),
    read: () => (beyond === null
      ? { step: Number(slider.value), value: values[slider.value] }
      : { value: beyond, fault: `${name} must be a number from ${least} to ${most}.` }),
    set,
  };
}

// One output: the first scenario's figures, and a box plot for each scenario.
function outputView(output, k, scenarios, level) {
  const card = element("section", { className: "output" }, element("h3", {}, output.name));
  const own = scenarios[0].answers?.[k];
  if (!own || Number.isNaN(own.value)) {
    card.append(element("p", { className: "value" }, "no answer"));
    return card;
  }
  const text = (number) => numberText(number, own);
  card.append(
    element("p", {}, element("span", { className: "value" }, text(own.value)),
      output.isMean ? " on average" : ""),
    element("p", { className: "interval" }, own.low === own.high
      ? "No interval: every run that was simulated gave this."
      : `${percent(level)} interval ${intervalText(own)}`),
  );
  if (own.low === own.high) return card;
  if (own.quantiles.length) {
    const isCount = own.quantiles.every(Number.isInteger);
    const [first, , median, , last] = own.quantiles.map(isCount ? (x) => x.toLocaleString("en") : text);
    card.append(element("p", { className: "spread" },
      `9 in 10 outcomes lie from ${first} to ${last}; the median is ${median}.`));
  }
  card.append(boxPlots(scenarios.filter((each) => each.answers), k));
  return card;
}

function boxPlots(scenarios, k) {
  const ends = ({ low, high, quantiles }) => [low, high, ...quantiles].filter(Number.isFinite);
  const ticks = axisTicks(scenarios.flatMap((each) => ends(each.answers[k])));
  const place = (x) => 100 * Math.min(Math.max((x - ticks[0]) / (ticks.at(-1) - ticks[0]), 0), 1);
  const span = (className, from, to, ...children) => {
    const made = element("span", { className }, ...children);
    made.style.left = `${place(from)}%`;
    made.style.width = `${place(to) - place(from)}%`;
    return made;
  };
  const rows = scenarios.flatMap(({ name, answers }) => {
    const { low, high, quantiles: q } = answers[k];
    const marks = q.length
      ? [span("whisker", q[0], q[4]), span("box", q[1], q[3]), span("median", q[2], q[2])]
      : [];
    const row = element("div", { className: "row" }, ...marks, span("mean", low, high));
    return scenarios.length > 1 ? [element("small", {}, name), row] : [row];
  });
  const labels = ticks.map((x) => span("tick", x, x, element("span", {}, x.toLocaleString("en", {
    maximumSignificantDigits: 9, notation: Math.abs(x) >= 1e6 ? "compact" : "standard",
  }))));
  const axis = element("div", { className: "axis" }, ...labels);
  return element("div", { className: "plot", ariaHidden: "true" }, ...rows, axis);
}

// Round numbers that span some values. They start at zero if that is near, so that
// the axis stays still while a slider moves.
function axisTicks(values) {
  const most = Math.max(...values);
  const least = Math.min(...values) > 0 && Math.min(...values) < 0.7 * most ? 0 : Math.min(...values);
  const rough = (most - least || Math.abs(most) || 1) / 4;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((each) => each * power >= rough);
  const first = Math.floor(least / step);
  const count = Math.max(Math.ceil(most / step) - first, 1) + 1;
  return Array.from({ length: count }, (_, i) => (first + i) * step);
}

// The table's rows below its heading: one for each control, then one for each output.
function scenarioRows(data, scenarios) {
  const row = (name, cells) => element("tr", {},
    element("th", { scope: "row", className: "text" }, name),
    ...cells.map((parts) => element("td", {}, ...parts)));
  const figures = (answer) => (answer
    ? [element("b", {}, numberText(answer.value, answer)), element("small", {}, intervalText(answer))]
    : ["no answer"]);
  return [
    ...data.controls.map(({ name }, j) => row(name, scenarios.map((s) => [s.values[j]]))),
    ...data.outputs.map(({ name }, k) => row(name, scenarios.map((s) => figures(s.answers?.[k])))),
  ];
}
