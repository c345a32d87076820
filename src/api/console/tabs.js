// The pages that stand together under Revenue.

import { h } from "./dom.js";

export const TABS = { revenue: "Margin", months: "Months", vouchers: "Vouchers", cdrs: "CDR files", "re-rating": "Re-rating" };

export const tabs = (open) => h("nav.tabs", { "aria-label": "Revenue" },
  Object.entries(TABS).map(([name, text]) => h("a", { href: `#/${name}`, "aria-current": name === open && "page" }, text)));
