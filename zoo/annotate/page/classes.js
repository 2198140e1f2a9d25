// The list of classes: choosing one, and adding, recolouring, renaming, merging and removing them.

const byId = (id) => document.getElementById(id);

export class ClassList {
  #classes = [];
  #wanted = Number(sessionStorage.chosen ?? NaN);
  /** A promise of the value of a class that is being added. */
  #added = null;

  /** `act(action, request)` asks the server. `onChoose()` follows the user's choice of a class. */
  constructor(act, onChoose) {
    Object.assign(this, { act, onChoose });
    byId("new-class").onsubmit = async (event) => {
      event.preventDefault();
      const name = byId("new-name").value.trim();
      event.target.reset();
      byId("new-name").blur();
      const find = () => this.#classes.find((label) => label.name === name);
      const added = (this.#added = act("set_class", { name }).then(() => find()?.value ?? null));
      onChoose();
      await added;
      if (this.#added !== added) return; // the user has chosen another since
      this.#added = null;
      this.choose(this.#classes.indexOf(find()));
    };
  }

  get chosen() {
    return this.#classes.find((label) => label.value === this.#wanted) ?? this.#classes[1] ?? this.#classes[0];
  }

  /** What a label made now must get: the chosen class's value, or a promise of it. */
  get value() {
    return this.#added ?? this.chosen.value;
  }

  show(classes) {
    // A click on a row that is replaced meanwhile would be lost, so new shares go into the old rows.
    const key = (labels) => JSON.stringify(labels, ["value", "name", "color"]);
    if (key(classes) !== key(this.#classes)) {
      this.#classes = classes;
      byId("classes").replaceChildren(...classes.map((label, place) => this.#row(label, place)));
      this.#markChosen();
    }
    byId("classes").querySelectorAll("small").forEach((cell, place) => {
      const { share } = classes[place];
      cell.textContent = share ? `${share < 0.001 ? "<0.1" : (100 * share).toFixed(1)}%` : "";
    });
  }

  choose(place) {
    if (!this.#classes[place]) return;
    this.#added = null;
    sessionStorage.chosen = this.#wanted = this.#classes[place].value;
    this.#markChosen();
    this.onChoose();
  }

  #markChosen() {
    byId("classes").querySelectorAll("button").forEach((button, place) => {
      button.ariaPressed = this.#classes[place] === this.chosen;
      if (this.#classes[place] === this.chosen) button.scrollIntoView({ block: "nearest" });
    });
  }

  #row({ value, name, color }, place) {
    const row = byId("class-row").content.cloneNode(true);
    const [swatch, button] = row.querySelectorAll("input, button");
    row.querySelector(".name").textContent = button.title = name;
    row.querySelector("kbd").textContent = place < 10 ? place : "";
    swatch.value = color;
    swatch.onchange = () => this.act("set_class", { value, name, color: swatch.value });
    button.onpointerdown = button.onclick = () => this.choose(place);
    button.ondblclick = () => this.#edit(value, name);
    return row;
  }

  #edit(value, name) {
    const dialog = byId("class-dialog");
    const others = this.#classes.filter((label) => label.value !== value);
    const merges = others.map((label) => new Option(`Merge its labels into ${label.name}`, label.value));
    byId("class-into").replaceChildren(...merges, new Option("Delete its labels", ""));
    byId("class-into").disabled = byId("class-remove").disabled = value === 0;
    byId("class-name").value = name;
    dialog.returnValue = "";
    dialog.onclose = () => {
      const into = byId("class-into").value;
      document.activeElement.blur();
      if (dialog.returnValue === "rename") this.act("set_class", { value, name: byId("class-name").value });
      if (dialog.returnValue === "remove") this.act("remove_class", { value, into: into ? Number(into) : null });
    };
    dialog.showModal();
  }
}
