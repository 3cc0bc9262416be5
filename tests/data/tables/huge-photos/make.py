from PIL import Image

Image.new("RGB", (16320, 12240), "grey").save("big.jpg", quality=30)
