//! Encrypted addresses.

use aes::Aes128;
use aes::cipher::{BlockDecrypt, BlockEncrypt, KeyInit};
use hothouse_core::{DataType, Result, err};
use hothouse_functions::columns::fixed_strings;
use hothouse_functions::{Call, Function, Kernel, TypedExpr};

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new(
        "ipcryptEncrypt",
        (2, 2),
        "An address as one block of AES-128, with a constant key.",
        ipcrypt,
    ),
    Function::new("ipcryptDecrypt", (2, 2), "The address that was.", ipcrypt),
];

fn ipcrypt(call: &Call) -> Result<TypedExpr> {
    let is_address = |own: &DataType| matches!(own, DataType::IPv4 | DataType::IPv6 | DataType::String);
    let (is_text, key) =
        (*call.expect(0, is_address, "an address")? == DataType::String, call.constant_bytes(1)?);
    let key = if key.len() == 32 { hex::decode(&key).unwrap_or(key) } else { key };
    let key = if call.only_types_matter() { vec![0; 16] } else { key };
    let cipher = Aes128::new_from_slice(&key).map_err(|_| {
        err!(BadArguments, "The key of {} must have 16 bytes, or 32 hexadecimal digits", call.name)
    })?;
    let encrypts = call.name.ends_with("Encrypt");
    let kernel = Kernel::new(DataType::IPv6, move |input| {
        let addresses = input.strings(0)?;
        fixed_strings(input.rows(), 16, |row, out| {
            out.copy_from_slice(addresses.get(row));
            if encrypts {
                cipher.encrypt_block(out.into())
            } else {
                cipher.decrypt_block(out.into())
            }
            Ok(())
        })
    });
    let result = call.apply(kernel, vec![call.cast(0, &DataType::IPv6)?])?;
    if !is_text {
        return Ok(result);
    }
    let (text, mapped) = (call.call("toString", vec![result])?, TypedExpr::literal(r"^::ffff:(\d+\.)")?);
    call.call("replaceRegexpOne", vec![text, mapped, TypedExpr::literal(r"\1")?])
}
