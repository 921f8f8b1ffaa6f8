import { expect, test } from 'vitest';
import { decodeText } from '../src/service/text.js';

test.each([65_533, 65_534, 65_535, 65_536, 65_537])('line ends after %i characters each count once', (length) => {
  const start = 'a'.repeat(length);
  expect(decodeText(Buffer.from(`${start}\r\n\r\r\n🔑\n`), 'file')).toBe(`${start}\n\n\n🔑\n`);
});
