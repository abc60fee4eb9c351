// The sign-in form.

import { signIn } from "./api.js";
import { form } from "./dialogs.js";
import { box, field, h, hint, nameInput } from "./dom.js";
import { refresh } from "./place.js";

export function signInForm() {
  const user = nameInput({ name: "user", autocomplete: "username", autofocus: true });
  const password = h("input", { type: "password", name: "password", autocomplete: "current-password", required: true });
  const submit = async () => {
    await signIn({ user: user.value, password: password.value });
    refresh();
  };
  return box(
    "card narrow",
    h("h1", {}, "Sign in"),
    form(
      [field("User name", user), field("Password", password)],
      [h("button", { className: "primary" }, "Sign in")],
      submit,
    ),
    hint(
      "No password? An admin of your organization can create one for you. If this peer is yours, ",
      h("code", {}, "vofs web"),
      " signs you in without a password.",
    ),
  );
}
