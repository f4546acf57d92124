// What a front end's screens ask for, through a client generated from the OpenAPI document.
import assert from "node:assert/strict";
import createClient from "openapi-fetch";
import type { components, paths } from "./generated/api.js";

type Order = components["schemas"]["FreightOrders"];

const [baseUrl, , , token] = process.argv.slice(2);
const staff = createClient<paths>({ baseUrl, headers: { authorization: `Bearer ${token}` } });
const ORDERS = "/api/v1/freight/orders";

// A list can also come as CSV, so its type has a string too.
function records<T>({ data }: { data?: T[] | string }): T[] {
  assert.ok(Array.isArray(data));
  return data;
}

const [customer] = records(await staff.GET("/api/v1/freight/customers", { params: { query: { fields: "id,name" } } }));
const saved = await staff.POST("/api/v1/batch", {
  body: {
    requests: [
      { name: "order", method: "POST", path: ORDERS, body: { origin: "Screen A", destination: "B", customerId: customer.id, price: "10.25" } },
      { method: "POST", path: "/freight/loads", body: { orderId: { $ref: "order.id" } } },
    ],
  },
});
assert.deepEqual(saved.data?.responses.map((response) => response.status), [201, 201]);
const { id } = saved.data!.responses[0].body as Order;
const refused = await staff.POST("/api/v1/batch", { body: { requests: [{ method: "POST", path: ORDERS, body: {} }] } });
assert.equal(refused.error?.index, 0);

const imported = await staff.POST(`${ORDERS}:import`, {
  params: { query: { match: ["origin"] } },
  body: [{ origin: "Screen A", price: "20.25" }, { origin: "Screen B", price: "0.50" }],
});
assert.deepEqual([imported.data?.updated, imported.data?.created], [1, 1]);
const faulty = await staff.POST(`${ORDERS}:import`, {
  params: { query: { dryRun: true } },
  body: "Origin,Weight lbs\nReno,heavy\n",
  bodySerializer: (text) => text,
  headers: { "content-type": "text/csv" },
});
assert.deepEqual(faulty.error?.errors?.map(({ row, column }) => [row, column]), [[2, "Weight lbs"]]);

const filters = { "origin[startsWith]": "Screen", "or[0][loads.status]": "open", "or[1][price][lt]": "1" };
const page = await staff.GET(ORDERS, {
  params: { query: { expand: ["customer", "loads.carrier"], allowed: true, sort: "customer.name", filters } },
});
const [booked, draft] = records(page);
// @ts-expect-error An expansion may be null.
assert.equal(booked.customer.name, customer.name);
assert.deepEqual([booked.loads?.[0].carrier, draft.customer, draft.loads], [null, null, []]);
assert.ok(booked.allowed?.includes("cancel") && !booked.allowed.includes("place"));
const one = await staff.GET(`${ORDERS}/{id}`, { params: { path: { id }, query: { expand: ["loads"] } } });
assert.equal(one.data?.loads?.length, 1);

const totals = await staff.GET(`${ORDERS}:aggregate`, {
  params: { query: { groupBy: ["createdAt:year"], sum: ["price"], timeZone: "Asia/Tokyo", filters } },
});
const sum: string | null | undefined = totals.data?.[0].sum?.price;
console.log(sum);
