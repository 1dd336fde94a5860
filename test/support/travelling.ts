/** One of each kind of value that a published event can hold. */
export function travellingPayload() {
  return {
    text: 'héllo \u{1F600}',
    numbers: [1, -0, NaN, Infinity],
    missing: undefined,
    nothing: null,
    big: 2n ** 70n,
    date: new Date('2030-01-02T03:04:05.678Z'),
    map: new Map<unknown, unknown>([
      ['key', new Set([1, 2n])],
      [{ id: 1 }, undefined],
    ]),
    buffer: Buffer.from([0, 255, 128]),
    floats: new Float64Array([1.5]),
    pattern: /a+/gi,
  };
}
