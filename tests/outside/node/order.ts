// A freight order from start to end, through a client generated from the OpenAPI document.
import createClient from "openapi-fetch";
import type { paths } from "./generated/api.js";

const [baseUrl, carrierId, ...tokens] = process.argv.slice(2);
const [customer, staff, carrier] = tokens.map((token) =>
  createClient<paths>({ baseUrl, headers: { authorization: `Bearer ${token}` } }),
);

async function given<T>(call: Promise<{ data?: T; error?: unknown }>): Promise<T> {
  const { data, error } = await call;
  if (data === undefined) throw new Error(JSON.stringify(error));
  return data;
}
const about = (record: { id: string }) => ({ params: { path: { id: record.id } } });

const body = { origin: "Reno, NV", destination: "Boise, ID" };
const order = await given(customer.POST("/api/v1/customer-portal/orders", { body }));
const load = await given(staff.POST("/api/v1/freight/loads", { body: { orderId: order.id } }));
await given(staff.POST("/api/v1/freight/loads/{id}/offer", { ...about(load), body: { carrierId, rate: "900.00" } }));
await given(carrier.POST("/api/v1/carrier-portal/loads/{id}/accept", about(load)));
await given(carrier.POST("/api/v1/carrier-portal/loads/{id}/pickup", about(load)));
await given(carrier.POST("/api/v1/carrier-portal/loads/{id}/deliver", about(load)));
const invoice = await given(staff.POST("/api/v1/freight/invoices", { body: { orderId: order.id, amount: "1200.00" } }));
await given(staff.POST("/api/v1/freight/invoices/{id}/issue", about(invoice)));
await given(staff.POST("/api/v1/freight/invoices/{id}/pay", about(invoice)));

const ended = await given(customer.GET("/api/v1/customer-portal/orders/{id}", about(order)));
const paid = await given(customer.GET("/api/v1/customer-portal/invoices/{id}", about(invoice)));
console.log(ended.status, paid.status);
