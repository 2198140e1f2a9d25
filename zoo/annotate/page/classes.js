// The list of classes: choosing one, and adding, recolouring, renaming, merging and removing them.

const byId = (id) => document.getElementById(id);

export class ClassList {
  #classes = [];
  #wanted = Number(sessionStorage.chosen ?? NaN);

  /** `act(action, request)` asks the server. `onChoose()` follows the user's choice of a class. */
  constructor(act, onChoose) {
    Object.assign(this, { act, onChoose });
    byId("new-class").onsubmit = async (event) => {
      event.preventDefault();
      const name = byId("new-name").value.trim();
      event.target.reset();
      byId("new-name").blur();
      await act("set_class", { name });
      this.choose(this.#classes.findIndex((label) => label.name === name));
    };
  }

  get chosen() {
    return this.#classes.find((label) => label.value === this.#wanted) ?? this.#classes[1] ?? this.#classes[0];
  }

  show(classes) {
    if (JSON.stringify(classes) === JSON.stringify(this.#classes)) return;
    this.#classes = classes;
    byId("classes").replaceChildren(...classes.map((label, place) => this.#row(label, place)));
    this.#markChosen();
  }

  choose(place) {
    if (!this.#classes[place]) return;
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

  #row({ value, name, color, share }, place) {
    const row = byId("class-row").content.cloneNode(true);
    const [swatch, button] = row.querySelectorAll("input, button");
    row.querySelector(".name").textContent = button.title = name;
    row.querySelector("small").textContent = share ? `${share < 0.001 ? "<0.1" : (100 * share).toFixed(1)}%` : "";
    row.querySelector("kbd").textContent = place < 10 ? place : "";
    swatch.value = color;
    swatch.onchange = () => this.act("set_class", { value, name, color: swatch.value });
    button.onclick = () => this.choose(place);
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
