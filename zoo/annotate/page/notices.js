// The status line and the error banner.

const byId = (id) => document.getElementById(id);
const OFFLINE = "The server does not answer. Start zoo annotate again, and open the new address that it prints.";

/** What failed to be saved. Its error stays until the same works, or until the user dismisses it. */
let unsaved = null;

export function showStatus(text, isSaved = false) {
  byId("status").className = isSaved ? "saved" : "";
  byId("status").value = text;
}

export function showError(error, unsavedWork = null) {
  if (unsaved && !unsavedWork) return;
  unsaved = unsavedWork;
  byId("error").firstChild.textContent = error instanceof TypeError ? OFFLINE : error.message;
  byId("error").hidden = false;
}

export function clearError(work) {
  if (unsaved && work !== unsaved) return;
  unsaved = null;
  byId("error").hidden = true;
}

byId("dismiss-error").onclick = () => clearError(unsaved);
